//! A device's word on the relay that carried its session.

use crate::{Jti, Signature, SigningKey};

json! {
    /// The body of `POST /v1/leases/{jti}/feedback`.
    pub struct Feedback {
        /// What the device saw.
        pub report: SessionReport,
        /// Its signature over [`SessionReport::message`].
        pub signature: Signature,
    }

    /// How a session went, as one of its ends saw it.
    #[derive(Copy)]
    pub struct SessionReport {
        /// Whether the handshake with the other device finished.
        pub opened: bool,
        /// Whether the relay had stopped answering when the session ended.
        pub broken: bool,
        /// How long the session lasted, in seconds.
        pub seconds: u32,
        /// Packets that came from the other device.
        pub packets_received: u64,
        /// Packets that it sent and that never came.
        pub packets_lost: u64,
        /// The last round trip to the relay, in milliseconds rounded up; 0 if there was none.
        pub rtt_ms: u32,
    }
}

impl SessionReport {
    /// The text that a device signs. The lease's id ties it to one session and one relay.
    pub fn message(&self, jti: Jti) -> String {
        let Self { opened, broken, seconds, packets_received, packets_lost, rtt_ms } = self;
        format!(
            "wavry-feedback-v1\n{jti}\n{opened} {broken} {seconds} {packets_received} \
             {packets_lost} {rtt_ms}"
        )
    }

    /// Signs it as a report on the relay that the lease `jti` names.
    pub fn sign(self, jti: Jti, key: &SigningKey) -> Feedback {
        Feedback { signature: key.sign(self.message(jti).as_bytes()), report: self }
    }
}
