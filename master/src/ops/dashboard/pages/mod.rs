//! The pages. Each says which fields of the API's answers it reads.

pub(super) mod account;
mod attention;
pub(super) mod audit;
pub(super) mod controls;
pub(super) mod fleet;
mod graphs;
pub(super) mod invites;
pub(super) mod keys;
pub(super) mod leases;
pub(super) mod overview;
pub(super) mod relay;
pub(super) mod user;
pub(super) mod users;
