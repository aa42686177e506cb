//! Limits that are counted in the database, and so hold across replicas.

mod daily;
mod per_minute;
mod window;

pub(crate) use self::daily::take_daily;
pub(crate) use self::per_minute::sweep_allowances;
pub(crate) use self::window::{is_first_this_hour, sweep_windows, take_in_window};
