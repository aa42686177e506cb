//! Trying a host's addresses side by side, as RFC 8305 describes.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::sleep;

const HEAD_START: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 32;

/// The first attempt to succeed. Each begins once the one before has had its head start, or any
/// has failed.
pub(super) async fn first<T, F: Future<Output = io::Result<T>>>(
    addresses: Vec<SocketAddr>,
    attempt: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let (mut waiting, mut running) = (interleave(addresses).into_iter(), FuturesUnordered::new());
    let mut failure = None;
    loop {
        running.extend(waiting.next().map(&attempt));
        tokio::select! {
            ended = running.next() => match ended {
                Some(Ok(winner)) => return Ok(winner),
                Some(Err(error)) => failure = failure.filter(is_telling).or(Some(error)),
                None => return Err(failure.unwrap_or_else(|| io::Error::other("it has no address"))),
            },
            () = sleep(HEAD_START), if waiting.len() > 0 => {}
        }
    }
}

/// That this machine lacks one IP version says less than whatever befell the other.
fn is_telling(error: &io::Error) -> bool {
    !matches!(error.kind(), ErrorKind::NetworkUnreachable | ErrorKind::AddrNotAvailable)
}

/// The two IP versions take turns, beginning with the one that the resolver put first.
fn interleave(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let leader = addresses.first().map(SocketAddr::is_ipv4);
    let (first, second): (Vec<_>, Vec<_>) =
        addresses.into_iter().partition(|address| Some(address.is_ipv4()) == leader);
    let turns = (0..MAX_ADDRESSES).flat_map(|turn| [first.get(turn), second.get(turn)]);
    turns.flatten().copied().take(MAX_ADDRESSES).collect()
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};
    use std::sync::Mutex;

    use super::*;

    fn addresses(ipv6_ports: &[u16], ipv4_ports: &[u16]) -> Vec<SocketAddr> {
        let ipv6 = ipv6_ports.iter().map(|&port| (Ipv6Addr::LOCALHOST, port).into());
        ipv6.chain(ipv4_ports.iter().map(|&port| (Ipv4Addr::LOCALHOST, port).into())).collect()
    }

    #[tokio::test]
    async fn silent_addresses_of_both_versions_are_passed_in_turn() {
        let tried = Mutex::new(Vec::new());
        let attempt = |address: SocketAddr| {
            tried.lock().unwrap().push(address.port());
            async move { if address.port() == 4 { Ok(4) } else { std::future::pending().await } }
        };
        assert_eq!(first(addresses(&[1, 3], &[2, 4]), attempt).await.unwrap(), 4);
        assert_eq!(*tried.lock().unwrap(), [1, 2, 3, 4]);
    }

    #[tokio::test]
    async fn a_slow_address_still_wins_after_the_others_have_failed() {
        let attempt = |address: SocketAddr| async move {
            if address.port() != 1 {
                return Err(ErrorKind::ConnectionRefused.into());
            }
            sleep(2 * HEAD_START).await;
            Ok(())
        };
        first(addresses(&[1], &[2, 3]), attempt).await.unwrap();
    }

    #[tokio::test]
    async fn a_refusal_is_reported_rather_than_a_missing_route() {
        let kinds = [ErrorKind::NetworkUnreachable, ErrorKind::ConnectionRefused];
        let attempt =
            |to: SocketAddr| async move { Err::<(), _>(kinds[to.port() as usize].into()) };
        for addresses in [addresses(&[0], &[1]), addresses(&[1], &[0])] {
            assert_eq!(first(addresses, attempt).await.unwrap_err().kind(), kinds[1]);
        }
        assert!(first(Vec::new(), attempt).await.is_err());
    }

    #[test]
    fn many_addresses_of_one_version_do_not_crowd_out_the_other() {
        let order = interleave(addresses(&[1; 100], &[2]));
        assert_eq!((order.len(), order[1].port()), (MAX_ADDRESSES, 2));
    }
}
