//! Asking for sessions, consenting to them and renewing their leases.

use super::Problem;
use crate::{DeviceId, Jti, NoiseKey, RelayId, Role, Secret, SessionId, Timestamp, UserId};

json! {
    /// The body of `POST /v1/leases`.
    pub struct LeaseRequest {
        /// The name of one of the caller's hosts, or `owner/name` for one shared with the caller.
        pub host: String,
        /// The key that the client made for this session.
        pub session_key: NoiseKey,
        /// Where the client is.
        #[serde(default)]
        pub vantage: Vantage,
        /// The session's cap at the relay in kbit/s, if not the master's default.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub kbps: Option<u32>,
    }

    /// What a device knows of how near it is to relays. It guides the choice of one.
    #[derive(Default)]
    #[serde(default)]
    pub struct Vantage {
        /// Its region, named as relays' operators name theirs.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub region: Option<String>,
        /// Round trips that it has measured. The master reads the first 32.
        pub round_trips: Vec<RoundTrip>,
    }

    /// A measured round trip to a relay.
    #[derive(Copy)]
    pub struct RoundTrip {
        /// The relay.
        pub relay_id: RelayId,
        /// The time, in milliseconds.
        pub ms: u32,
    }

    /// The optional body of `POST /v1/leases/{jti}/renew`.
    #[derive(Default)]
    #[serde(default)]
    pub struct Renew {
        /// A relay that has gone silent, is stopping or is full. If the session is still on it,
        /// the new lease is for another, provided that there is one.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub leave: Option<RelayId>,
        /// Where the caller is.
        pub vantage: Vantage,
    }

    /// One peer's copy of a lease, with what it needs to use it.
    pub struct Grant {
        /// The session.
        pub session_id: SessionId,
        /// The lease's id.
        pub jti: Jti,
        /// Counts the session's leases from 1, so that a peer can tell the newer of two.
        pub generation: u64,
        /// The token to present to the relay.
        pub lease: Secret,
        /// Milliseconds until the lease ends, so that the peer's own clock does not matter.
        pub expires_in_ms: u64,
        /// The recipient's role.
        pub role: Role,
        /// The relay.
        pub relay: RelayContact,
        /// The other end.
        pub peer: Peer,
    }

    /// How to reach a relay.
    pub struct RelayContact {
        /// The relay.
        pub relay_id: RelayId,
        /// Its key for the binding handshake.
        pub noise_key: NoiseKey,
        /// Each `HOST:PORT`, or `:PORT` for a relay on the master's own machine.
        pub addresses: Vec<String>,
    }

    /// The device at the other end of a session.
    pub struct Peer {
        /// Its owner.
        pub user_id: UserId,
        /// Its owner's name.
        pub username: String,
        /// The device.
        pub device_id: DeviceId,
        /// The static key that it must prove in the end-to-end handshake.
        pub noise_key: NoiseKey,
    }

    /// The answer to `GET /v1/me/notices`.
    pub struct Notices {
        /// Newest first.
        pub notices: Vec<Notice>,
    }

    /// An admin's warning about a relay that the account has used.
    pub struct Notice {
        /// When it was given.
        pub at: Timestamp,
        /// The relay.
        pub relay_id: RelayId,
        /// The admin's words.
        pub message: String,
    }

    /// What a device sends on `/v1/ws`.
    #[serde(tag = "type", rename_all = "snake_case")]
    #[non_exhaustive]
    pub enum DeviceMessage {
        /// Offers this device as a host while the socket lasts.
        Host {
            /// The name that clients ask for.
            name: String,
        },
        /// Accepts an offer.
        Consent {
            /// The offer's session.
            session_id: SessionId,
            /// The key that the host made for it.
            session_key: NoiseKey,
            /// Where the host is.
            #[serde(default)]
            vantage: Vantage,
        },
        /// Turns an offer down.
        Refuse {
/// The offer's session.
session_id: SessionId,
/// Whether that is because the client is in no ring that the host trusts.
#[serde(default)]
distrusted: bool,
        },
        /// Reports that this host's name was taken from a copy of the device's folder.
        Copied,
    }

    /// What the master sends on `/v1/ws`.
    #[serde(tag = "type", rename_all = "snake_case")]
    #[non_exhaustive]
    pub enum Signal {
        /// Clients can now reach this device by name.
        Hosting {
            /// The name.
            name: String,
        },
        /// A client asks for a session.
        Offer {
            /// The session that it would be.
            session_id: SessionId,
            /// Who asks.
            peer: Peer,
        },
        /// A session's first lease, or its renewal.
        Grant(Box<Grant>),
        /// A session is over and will not be renewed.
        Ended {
            /// The session.
            session_id: SessionId,
            /// Why.
            reason: EndReason,
        },
        /// The session's relay is no longer trusted, so its peers should renew now and move.
        Move {
            /// The session.
            session_id: SessionId,
        },
        /// The device's last message was refused.
        Error(Problem),
        /// A message from a later release.
        #[serde(other)]
        Unknown,
    }

    /// Why the master ended a session.
    #[derive(Copy)]
    #[serde(rename_all = "snake_case")]
    #[non_exhaustive]
    pub enum EndReason {
        /// One of its peers closed it.
        Closed,
        /// Its relay was banned. A new session would get another.
        RelayBanned,
        /// It was revoked. Reasons from later releases read as this.
        #[serde(other)]
        Revoked,
    }
}
