//! Failures as one sentence, which says what happened and what to do.
//!
//! The master and the library word most of them. This adds what only the command can: the wait
//! that a limit asks for, and when `wavry doctor` would help.

use wavry_client::{Ending, Error, LinkError};

pub(crate) fn explain(error: &Error) -> String {
    match error {
        Error::Master(error) => from_master(error),
        Error::Ended(ending) => ended(ending),
        Error::Network(cause) => {
            format!("the network failed: {cause}; run `wavry doctor` to find out why")
        }
        other => other.to_string(),
    }
}

/// A command's failure, with [`explain`]'s sentence in place of a cause that has one.
pub(crate) fn reword(error: anyhow::Error) -> anyhow::Error {
    let sentence = error.chain().enumerate().find_map(|(depth, cause)| {
        let sentence = (cause.downcast_ref().map(explain))
            .or_else(|| cause.downcast_ref().map(from_master))
            .or_else(|| cause.downcast_ref().map(ended))?;
        Some((depth, sentence))
    });
    let Some((depth, sentence)) = sentence else { return error };
    let context: String = error.chain().take(depth).map(|step| format!("{step}: ")).collect();
    anyhow::Error::msg(context + &sentence)
}

fn from_master(error: &LinkError) -> String {
    let wait = error.retry_after().as_secs();
    match error {
        LinkError::Refused { problem, .. } if problem.status == 429 && wait > 0 => {
            error.to_string().replacen("wait, then", &format!("wait {wait} s, then"), 1)
        }
        LinkError::Refused { .. } => error.to_string(),
        _ => format!("{error}; check its URL and your network, or run `wavry doctor`"),
    }
}

fn ended(ending: &Ending) -> String {
    match ending {
        Ending::RelayUnreachable | Ending::RelayRefused(_) => {
            format!("{ending}, or run `wavry doctor`")
        }
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use wavry_protocol::api::Problem;
    use wavry_protocol::packet::RejectCode;

    use super::*;

    fn limited() -> LinkError {
        let detail = "too many requests; wait, then try again".into();
        let problem =
            Problem { title: "".into(), status: 429, code: "rate_limited".into(), detail };
        LinkError::Refused { problem, retry_after: Some(Duration::from_secs(7)) }
    }

    #[test]
    fn every_ending_is_one_sentence_with_advice() {
        let refusals = (1..).map_while(RejectCode::from_wire).map(Ending::RelayRefused);
        for ending in refusals.chain([
            Ending::Closed,
            Ending::Revoked,
            Ending::LoggedOut,
            Ending::NotRenewed(limited()),
            Ending::RelayUnreachable,
            Ending::PeerUnreachable,
            Ending::WrongPeer,
            Ending::RelayBanned,
            Ending::Distrusted,
        ]) {
            let text = explain(&ending.into());
            assert!(text.matches("; ").count() == 1 && !text.contains(". "), "{text}");
        }
    }

    #[test]
    fn a_limit_says_how_long_to_wait_and_context_is_kept() {
        let error = anyhow::Error::from(Error::Master(limited())).context("no session");
        assert_eq!(
            format!("{:#}", reword(error)),
            "no session: too many requests; wait 7 s, then try again (rate_limited)"
        );
    }
}
