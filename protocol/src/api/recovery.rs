//! Getting an account back when its devices are lost.

use super::RingUpdate;
use crate::{DeviceId, Secret, Timestamp};

json! {
    /// The body of `POST /v1/recovery/request`.
    pub struct RecoveryRequest {
        /// The account's address.
        pub email: String,
        /// A device that is logged in to it, and waits outside its ring.
        pub device_id: DeviceId,
    }

    /// The body of `POST /v1/recovery/approve`.
    pub struct RecoveryApproval {
        /// The token in the mail.
        pub token: Secret,
        /// A code or a recovery code, if the account has a second factor.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub totp_code: Option<Secret>,
    }

    /// A recovery that is approved.
    pub struct RecoveryTicket {
        /// Names it. It works only for the device that asked.
        pub ticket_id: String,
        /// By when it must be finalised.
        pub expires_at: Timestamp,
    }

    /// The body of `POST /v1/recovery/finalise`.
    pub struct RecoveryFinal {
        /// From the approval.
        pub ticket_id: String,
        /// The first entry of the account's new ring.
        pub update: RingUpdate,
    }
}
