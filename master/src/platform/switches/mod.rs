//! Checking the kill switches: bans, relay mode and the lockdown. Each is a row that every request
//! reads, so it outlasts a crash and holds on every replica from the moment that it commits.

mod bans;
mod modes;

pub(crate) use self::bans::{Target, check_ban, is_banned};
pub(crate) use self::modes::{
    LOCKDOWN, RELAY_MODE_OFF, Switches, check_leasing, check_lockdown, outlasts_lockdown,
};
