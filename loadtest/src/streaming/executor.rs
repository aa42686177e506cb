//! A thread that runs tasks at a site.

use anyhow::Result;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::task::JoinHandle;

use crate::site::Site;

/// Dropping it ends its tasks.
pub(super) struct Executor {
    handle: Handle,
    runtime: Option<Runtime>,
}

impl Executor {
    pub(super) fn at(site: &Site) -> Result<Self> {
        let runtime = site
            .within(|| Ok(Builder::new_multi_thread().worker_threads(1).enable_all().build()?))?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime) })
    }

    pub(super) fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        self.handle.spawn(task)
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        // A plain drop blocks, which a task may not.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
