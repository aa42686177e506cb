//! Peers that come over TCP. Each connection has a task, which passes its datagrams to the worker
//! of its session, and sends what that worker queues for it. No worker ever waits for one.

mod allowance;
mod arrivals;
mod connections;
mod gateway;
mod listener;
mod unbound;

pub(crate) use self::arrivals::Arrivals;
pub(crate) use self::connections::Connections;
pub(crate) use self::gateway::Gateway;
pub(crate) use self::listener::Listener;
