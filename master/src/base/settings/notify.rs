//! Settings for mail and SMS.

use std::path::PathBuf;

use clap::value_parser;

/// How the master sends mail and SMS, and how much.
#[derive(Debug, Clone, clap::Args)]
#[group(skip)]
pub struct CourierSettings {
    /// The mail server: smtps://HOST[:PORT], or smtp://HOST[:PORT] for STARTTLS (plain on loopback)
    #[arg(long, value_name = "URL")]
    pub smtp_url: Option<String>,

    /// The name to log in to the mail server with
    #[arg(long, value_name = "NAME")]
    pub smtp_username: Option<String>,

    /// A file that holds its password, read again on SIGHUP
    #[arg(long, value_name = "FILE")]
    pub smtp_password_file: Option<PathBuf>,

    /// The sender of the master's mail, such as "Wavry <wavry@example.com>"
    #[arg(long, value_name = "ADDRESS")]
    pub mail_from: Option<String>,

    /// Where to POST each SMS as JSON: https://, or http:// on loopback
    #[arg(long, value_name = "URL")]
    pub sms_webhook_url: Option<String>,

    /// A file that holds the webhook's bearer token, read again on SIGHUP
    #[arg(long, value_name = "FILE")]
    pub sms_webhook_token_file: Option<PathBuf>,

    /// How long a code that was sent works
    #[arg(long, value_name = "N", default_value_t = 300)]
    #[arg(value_parser = value_parser!(u64).range(60..=900))]
    pub sent_code_life_secs: u64,

    /// Codes sent for one account in an hour; in a day, four times as many
    #[arg(long, value_name = "N", default_value_t = 10)]
    #[arg(value_parser = value_parser!(u32).range(1..=1000))]
    pub sent_codes_per_hour: u32,

    /// SMS sent in a day, for all accounts together
    #[arg(long, value_name = "N", default_value_t = 1000)]
    #[arg(value_parser = value_parser!(u32).range(1..=100_000))]
    pub sms_per_day: u32,
}
