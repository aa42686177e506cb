//! Letting requests that arrive together share one piece of work, such as a commit.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::oneshot;

use crate::base::error::ApiError;

/// Jobs in one batch, which bounds how long it holds the write lock.
const MOST_AT_ONCE: usize = 128;
/// Jobs that may wait for their batch.
const MAX_WAITING_WRITES: usize = 4096;

struct Waiting<Job, Outcome> {
    jobs: VecDeque<(Job, oneshot::Sender<Result<Outcome, ApiError>>)>,
    /// Tasks that have yet to take a batch. There are always enough for the jobs.
    workers: usize,
}

/// It never waits for a batch to fill: a batch is whatever came while the last was being done.
pub(crate) struct Batcher<Job, Outcome> {
    waiting: Arc<Mutex<Waiting<Job, Outcome>>>,
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl<Job, Outcome> Default for Batcher<Job, Outcome> {
    fn default() -> Self {
        let waiting = Waiting { jobs: VecDeque::new(), workers: 0 };
        Self { waiting: Arc::new(Mutex::new(waiting)), turn: Arc::default() }
    }
}

impl<Job: Send + 'static, Outcome: Send + 'static> Batcher<Job, Outcome> {
    /// `work` may be given other callers' jobs, or not be called, so all must pass the same. It
    /// returns an outcome for each job, in their order, or fails them all.
    pub(crate) async fn submit<F>(
        &self,
        job: Job,
        work: impl FnOnce(Vec<Job>) -> F + Send + 'static,
    ) -> Result<Outcome, ApiError>
    where
        F: Future<Output = Result<Vec<Outcome>, ApiError>> + Send,
    {
        let (answer, outcome) = oneshot::channel();
        let needs_worker = {
            let mut waiting = lock(&self.waiting);
            if waiting.jobs.len() >= MAX_WAITING_WRITES {
                return Err(ApiError::unavailable("the master has too much to do; try again"));
            }
            waiting.jobs.push_back((job, answer));
            let needs_worker = waiting.jobs.len() > waiting.workers * MOST_AT_ONCE;
            waiting.workers += usize::from(needs_worker);
            needs_worker
        };
        if needs_worker {
            self.spawn_worker(work);
        }
        outcome.await.map_err(|_| ApiError::internal("a batch ended without an outcome"))?
    }

    /// In a task, since a caller may hang up while it does the others' work.
    fn spawn_worker<F>(&self, work: impl FnOnce(Vec<Job>) -> F + Send + 'static)
    where
        F: Future<Output = Result<Vec<Outcome>, ApiError>> + Send,
    {
        let (waiting, turn) = (self.waiting.clone(), self.turn.clone());
        tokio::spawn(async move {
            let _turn = turn.lock().await;
            let (jobs, answers): (Vec<_>, Vec<_>) = {
                let mut waiting = lock(&waiting);
                waiting.workers -= 1;
                waiting.jobs.retain(|(_, answer)| !answer.is_closed());
                let count = waiting.jobs.len().min(MOST_AT_ONCE);
                waiting.jobs.drain(..count).unzip()
            };
            if jobs.is_empty() {
                return;
            }
            match work(jobs).await {
                Ok(outcomes) => {
                    answers.into_iter().zip(outcomes).for_each(|(to, it)| drop(to.send(Ok(it))));
                }
                Err(why) => answers.into_iter().for_each(|to| drop(to.send(Err(why.clone())))),
            }
        });
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn jobs_that_wait_together_share_bounded_batches_and_get_their_own_outcomes() {
        let batcher = Batcher::default();
        let with_size =
            async |jobs: Vec<usize>| Ok(jobs.iter().map(|&n| (n, jobs.len())).collect());
        let all = (0..=MAX_WAITING_WRITES).map(|n| batcher.submit(n, with_size));
        let mut outcomes = tokio::task::unconstrained(join_all(all)).await;
        assert_eq!(outcomes.pop().unwrap().unwrap_err().code(), "unavailable");
        for (n, outcome) in outcomes.into_iter().enumerate() {
            assert_eq!(outcome.unwrap(), (n, MOST_AT_ONCE));
        }
    }

    #[tokio::test]
    async fn a_stuck_batch_gathers_no_task_for_each_job() {
        let batcher = Batcher::<(), ()>::default();
        for _ in 0..1000 {
            batcher.submit((), |_| std::future::pending()).now_or_never();
        }
        let tasks = tokio::runtime::Handle::current().metrics().num_alive_tasks();
        assert_eq!(tasks, 1000_usize.div_ceil(MOST_AT_ONCE));
    }

    #[tokio::test]
    async fn a_failure_reaches_its_whole_batch_and_no_later_one() {
        let batcher = Batcher::default();
        let work = async |jobs: Vec<bool>| match jobs.contains(&false) {
            true => Err(ApiError::unavailable("failed")),
            false => Ok(jobs),
        };
        let (good, bad) = tokio::join!(batcher.submit(true, work), batcher.submit(false, work));
        assert!(good.is_err() && bad.is_err());
        assert!(batcher.submit(true, work).await.unwrap());
    }
}
