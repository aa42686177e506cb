//! Numbers, times and others' text, as people read them.

use std::time::Duration;

use wavry_protocol::Timestamp;

/// Spells out controls, and the marks that hide, break or reorder text.
pub(super) fn visible(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if wavry_protocol::is_deceptive(c) {
            shown.extend(c.escape_default())
        } else {
            shown.push(c)
        }
    }
    shown
}

pub(super) fn capital(text: &str) -> String {
    let mut letters = text.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
}

pub(super) fn sentence(text: &str) -> String {
    capital(text.trim_end_matches('.')) + "."
}

pub(super) fn number(n: u64) -> String {
    match n {
        ..1000 => n.to_string(),
        _ => format!("{},{:03}", number(n / 1000), n % 1000),
    }
}

pub(super) fn counted(n: u64, one: &str, many: &str) -> String {
    format!("{} {}", number(n), if n == 1 { one } else { many })
}

/// To three figures, and the prefix that goes with it.
pub(super) fn scaled(n: u64) -> (String, &'static str) {
    let (mut value, mut prefix) = (n as f64, "");
    for next in ["k", "M", "G", "T", "P"] {
        if value >= 999.5 {
            (value, prefix) = (value / 1000.0, next);
        }
    }
    let tenths = [1.0, 10.0, 100.0][usize::from(value < 100.0) + usize::from(value < 10.0)];
    (((value * tenths).round() / tenths).to_string(), prefix)
}

pub(super) fn rate(bps: u64) -> String {
    let (value, prefix) = scaled(bps);
    format!("{value} {prefix}bit/s")
}

pub(super) fn length(time: Duration) -> String {
    match time.as_secs() {
        seconds @ ..60 => format!("{seconds} s"),
        seconds @ ..5400 => format!("{} min", (seconds + 30) / 60),
        seconds @ ..172_800 => format!("{} h", (seconds + 1800) / 3600),
        seconds => format!("{} days", number((seconds + 43_200) / 86_400)),
    }
}

pub(super) fn relative(time: Timestamp, now: Timestamp) -> String {
    match time > now {
        _ if time.since(now).max(now.since(time)).as_secs() < 2 => "just now".to_owned(),
        true => format!("in {}", length(time.since(now))),
        false => format!("{} ago", length(now.since(time))),
    }
}

/// As `2030-01-31 12:00:00`, in UTC.
pub(super) fn moment(time: Timestamp) -> String {
    time.whole_seconds().to_string().replace('T', " ").replace('Z', "")
}

pub(super) fn clock(time: Timestamp) -> String {
    moment(time).get(11..16).unwrap_or_default().to_owned()
}

pub(super) fn weekday(time: Timestamp) -> &'static str {
    ["Thu", "Fri", "Sat", "Sun", "Mon", "Tue", "Wed"][(time.as_millis() / 86_400_000 % 7) as usize]
}

/// Enough of an id to tell it from its neighbours.
pub(super) fn short(id: &str) -> String {
    id.chars().take(8).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_and_times_read_as_people_write_them() {
        assert_eq!(number(1_002_030), "1,002,030");
        let rates = [0, 1500, 999_700, 12_340_000].map(rate);
        assert_eq!(rates, ["0 bit/s", "1.5 kbit/s", "1 Mbit/s", "12.3 Mbit/s"]);
        let time: Timestamp = "2030-01-31T12:05:09.5Z".parse().unwrap();
        assert_eq!((&*moment(time), &*clock(time)), ("2030-01-31 12:05:09", "12:05"));
        assert_eq!(weekday(time), "Thu");
        assert_eq!(relative(time + Duration::from_secs(7 * 86_400 - 1), time), "in 7 days");
    }
}
