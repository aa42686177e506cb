//! Hosts that stay connected and consent to every offer.

use std::convert::Infallible;
use std::sync::Arc;

use anyhow::{Result, bail};
use wavry_link::Socket;
use wavry_protocol::api::{DeviceMessage, Signal};
use wavry_protocol::{NoiseKey, NoiseSecret};

use super::Tasks;
use crate::deployment::{Device, Master};
use crate::progress::each;

pub(super) const PER_ACCOUNT: usize = 10;

pub(super) struct Host {
    pub(super) device: Arc<Device>,
}

pub(super) async fn log_in(master: &Master, hosts: usize, per_device: usize) -> Result<Vec<Host>> {
    let accounts = each("accounts logged in", hosts.div_ceil(PER_ACCOUNT), async |account| {
        let (username, mut own) = (format!("user{account}"), Vec::<Host>::new());
        master.register(&username).await?;
        for n in 0..PER_ACCOUNT.min(hosts - account * PER_ACCOUNT) {
            let device = match own.last().filter(|_| n % per_device > 0) {
                Some(last) => last.device.clone(),
                None => Arc::new(Device::log_in(master, &username).await?),
            };
            own.push(Host { device });
        }
        Ok(own)
    });
    Ok(accounts.await?.into_iter().flatten().collect())
}

pub(super) async fn connect(hosts: &[Host], tasks: &mut Tasks) -> Result<()> {
    let (key, tasks) = (NoiseSecret::generate().public_key(), std::cell::RefCell::new(tasks));
    let connect = async |n: usize| {
        let socket = hosts[n].device.host(&name(n)).await?;
        tasks.borrow_mut().spawn(async move {
            let Err(error) = serve(socket, key).await;
            error
        });
        Ok(())
    };
    each("hosts connected", hosts.len(), connect).await.map(drop)
}

/// The name of the next host of the same account.
pub(super) fn neighbour(hosts: &[Host], n: usize) -> String {
    let first = n - n % PER_ACCOUNT;
    name(first + (n + 1 - first) % PER_ACCOUNT.min(hosts.len() - first))
}

fn name(n: usize) -> String {
    format!("host{n}")
}

async fn serve(mut socket: Socket, session_key: NoiseKey) -> Result<Infallible> {
    loop {
        match socket.recv().await? {
            Signal::Offer { session_id, .. } => {
                let vantage = Default::default();
                socket.send(&DeviceMessage::Consent { session_id, session_key, vantage }).await?;
            }
            Signal::Error(problem) => bail!("{}", problem.detail),
            _ => {}
        }
    }
}
