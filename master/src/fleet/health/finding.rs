//! What a check found, and recording it.

use wavry_protocol::RelayId;

use super::addresses::Port;
use super::tries;
use crate::base::db::Tx;
use crate::fleet::relays::{self, Evacuation};
use crate::fleet::reputation::{Asns, Observation, Route};
use crate::platform::core::Core;

pub(crate) struct Finding {
    pub(super) relay: RelayId,
    pub(super) evidence: Evidence,
    /// The port, if it carried a session.
    pub(super) worked: Option<Port>,
}

pub(super) enum Evidence {
    Udp(Observation),
    Tcp { route: Route, worked: bool },
}

impl Finding {
    pub(crate) async fn record(
        self,
        core: &Core,
        asns: &Asns,
        tx: &mut Tx,
    ) -> sqlx::Result<Evacuation> {
        let now = core.clock.now();
        if let Some(port) = self.worked {
            tries::note_worked(tx, self.relay, port, now).await?;
        }
        match self.evidence {
            Evidence::Udp(seen) => relays::observe(core, asns, tx, self.relay, seen).await,
            Evidence::Tcp { route, worked } => {
                relays::note_tcp(tx, self.relay, route, worked, now).await?;
                Ok(Evacuation(None))
            }
        }
    }
}
