//! Where a request came from.

use std::net::{IpAddr, Ipv6Addr};

use axum::extract::FromRequestParts;
use axum::http::request::Parts;

use crate::base::error::ApiError;

/// The caller's address. It has no `Debug` or `Display`, so that it cannot slip into a log.
#[derive(Clone, Copy)]
pub(crate) struct Origin(pub(super) IpAddr);

impl Origin {
    pub(crate) fn of(parts: &Parts) -> Result<Self, ApiError> {
        parts.extensions.get().copied().ok_or_else(unattached)
    }

    pub(crate) fn ip(self) -> IpAddr {
        self.0
    }

    /// What limits count as one caller.
    pub(crate) fn source(self) -> IpAddr {
        source(self.0)
    }
}

impl<S: Sync> FromRequestParts<S> for Origin {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        Self::of(parts)
    }
}

/// An IPv6 subscriber holds a whole /64.
pub(super) fn source(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V4(_) => ip,
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
    }
}

pub(super) fn unattached() -> ApiError {
    ApiError::internal("a request did not come through the listener")
}
