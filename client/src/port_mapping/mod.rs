//! Asking the router to forward a port to a session, for [`Options::map_ports`].
//!
//! Only the default gateway is asked, over IPv4, and only its answers count.
//!
//! [`Options::map_ports`]: crate::Options::map_ports

mod gateway;
mod mapper;
mod outcome;
mod pcp;
mod upnp;

pub(crate) use self::mapper::Mapper;
pub use self::outcome::{Failure, Mapping, Method, Outcome};
