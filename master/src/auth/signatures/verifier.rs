//! What checking a signature takes, besides the request.

use std::sync::Arc;

use wavry_protocol::DeploymentId;

use super::deployment;
use super::nonces::Nonces;
use crate::platform::core::Core;

pub(crate) struct Verifier {
    pub(crate) core: Arc<Core>,
    /// The name that signatures for this master carry.
    pub(crate) deployment: DeploymentId,
    pub(crate) nonces: Nonces,
}

impl Verifier {
    pub(crate) async fn open(core: Arc<Core>) -> sqlx::Result<Self> {
        let deployment = deployment::id(&core.db).await?;
        Ok(Self { deployment, nonces: Nonces::new(core.db.clone()), core })
    }
}
