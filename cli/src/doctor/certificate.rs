//! Judging the master's certificate.

use std::time::Duration;

use wavry_link::TlsFault;
use wavry_protocol::Timestamp;
use yasna::{ASN1Result, BERReader, BERReaderSeq, Tag};

use super::check::{Check, Name::Certificate};

const SOON: Duration = Duration::from_secs(14 * 86_400);
const RENEW: &str = "ask the master's admin to renew it";

pub(super) fn refused(fault: TlsFault, now: Timestamp) -> Check {
    let by_the_clock = |state| {
        let detail =
            format!("it {state} by this machine's clock, which says {}", now.whole_seconds());
        Certificate.failed(detail, format!("if that time is wrong, turn on NTP; otherwise {RENEW}"))
    };
    match fault {
        TlsFault::WrongPin => Certificate.failed(
            "it does not match the URL's pin, so its key has changed or this is another server",
            "ask the master's admin for the present URL, and take no pin from this connection",
        ),
        TlsFault::Expired => by_the_clock("has expired"),
        TlsFault::NotYetValid => by_the_clock("is not yet valid"),
        TlsFault::WrongName => Certificate.failed(
            "it is for another name than the URL's",
            "use the URL that the master's admin gives",
        ),
        TlsFault::NotTls => Certificate.failed(
            "the server does not speak TLS, and may be serving plain HTTP",
            "check the port; a master on this machine's loopback takes http://",
        ),
        TlsFault::NothingInCommon => Certificate.failed(
            "the server has no TLS version, cipher, curve or kind of key that Wavry has",
            "ask its admin to allow TLS 1.2 or 1.3, with X25519 or P-256, and AES-GCM",
        ),
        _ => Certificate.failed(
            "no authority that this machine trusts vouches for it, and the URL has no pin",
            "use the master's whole URL, with its #pin=, or install its authority's certificate",
        ),
    }
}

/// With no certificate the URL is plain HTTP, which is allowed on loopback alone.
pub(super) fn accepted(certificate: Option<&[u8]>, pinned: bool, now: Timestamp) -> Check {
    let Some(certificate) = certificate else {
        return Certificate.ok("none: this is plain HTTP, which never leaves this machine");
    };
    let trust =
        if pinned { "it matches the URL's pin" } else { "a trusted authority vouches for it" };
    match expiry(certificate) {
        Err(_) => Certificate.warning(format!("{trust}, but its dates cannot be read"), RENEW),
        Ok(end) if end > now + SOON => Certificate.ok(format!("{trust}, and it lasts until {end}")),
        Ok(end) => {
            let verb = if end > now { "expires" } else { "expired" };
            let note = if pinned {
                " with the same key; a pin ignores dates, but a URL without one does not"
            } else {
                ""
            };
            Certificate
                .warning(format!("{trust}, but it {verb} at {end}"), format!("{RENEW}{note}"))
        }
    }
}

/// The `notAfter` of an X.509 certificate (RFC 5280, section 4.1).
fn expiry(certificate: &[u8]) -> ASN1Result<Timestamp> {
    fn skip_rest(fields: &mut BERReaderSeq) -> ASN1Result<()> {
        while fields.read_optional(|field| field.read_der())?.is_some() {}
        Ok(())
    }
    yasna::parse_der(certificate, |certificate| {
        certificate.read_sequence(|parts| {
            let end = parts.next().read_sequence(|fields| {
                fields.read_optional(|it| it.read_tagged(Tag::context(0), |it| it.read_der()))?;
                for _ in ["serialNumber", "signature", "issuer"] {
                    fields.next().read_der()?;
                }
                let end = fields.next().read_sequence(|dates| {
                    dates.next().read_der()?;
                    time(dates.next())
                })?;
                skip_rest(fields).map(|()| end)
            })?;
            skip_rest(parts).map(|()| end)
        })
    })
}

fn time(field: BERReader) -> ASN1Result<Timestamp> {
    let seconds = match field.lookahead_tag()? {
        yasna::tags::TAG_UTCTIME => field.read_utctime()?.datetime().unix_timestamp(),
        _ => field.read_generalized_time()?.datetime().unix_timestamp(),
    };
    Ok(Timestamp::from_millis(seconds.saturating_mul(1000)))
}

#[cfg(test)]
mod tests {
    use super::super::check::Verdict;
    use super::*;

    #[test]
    fn a_certificate_is_warned_of_from_two_weeks_before_its_end() {
        // From 2050 a date has another form.
        for year in [2030, 2060] {
            let mut params = rcgen::CertificateParams::default();
            params.not_after = rcgen::date_time_ymd(year, 6, 15);
            let der =
                params.self_signed(&rcgen::KeyPair::generate().unwrap()).unwrap().der().to_vec();
            let on = |day| {
                let now = format!("{year}-{day}T00:00:00Z").parse().unwrap();
                accepted(Some(&der), false, now).result
            };
            assert_eq!([on("05-31"), on("06-02")], [Verdict::Ok, Verdict::Warning]);
            assert!((0..der.len()).all(|len| expiry(&der[..len]).is_err()));
        }
    }
}
