//! Putting the layers together: the router, starting and reloading, and the subcommands.

mod app;
pub(crate) mod commands;
pub(crate) mod master;
mod middleware;
mod openapi;
mod own_relay;
mod router;
