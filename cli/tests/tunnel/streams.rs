//! The library's streams.

use std::io::ErrorKind;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use wavry_client::{Connection, Ending, Error, Stream};

use crate::programs::fill;
use crate::site::Site;
use crate::{noise, soon};

async fn pair(opener: &Connection, acceptor: &Connection) -> (Stream, Stream) {
    soon(async { tokio::try_join!(opener.open_stream(), acceptor.accept_stream()) }).await.unwrap()
}

#[tokio::test]
async fn either_end_opens_a_stream_and_either_speaks_first() {
    let site = Site::start().await;
    let (client, host) = site.session().await;
    for (opener, acceptor) in [(&host, &client), (&client, &host)] {
        let (mut opened, mut accepted) = pair(opener, acceptor).await;
        let (greeting, mut heard) = (noise(100_000), Vec::new());
        accepted.write_all(&greeting).await.unwrap();
        accepted.shutdown().await.unwrap();
        soon(opened.read_to_end(&mut heard)).await.unwrap();
        assert!(heard == greeting);
        opened.write_u8(9).await.unwrap();
        assert_eq!(soon(accepted.read_u8()).await.unwrap(), 9);
    }
    client.send(b"apart from the streams").await.unwrap();
    assert_eq!(soon(host.recv()).await.unwrap(), "apart from the streams");
}

#[tokio::test]
async fn a_stalled_stream_holds_up_no_other_and_a_dropped_one_is_reset() {
    let site = Site::start().await;
    let (client, host) = site.session().await;
    let (mut stalled, mut unread) = pair(&client, &host).await;
    assert!(fill(&mut stalled).await <= 2 << 20);
    let (mut near, mut far) = pair(&client, &host).await;
    near.write_u8(9).await.unwrap();
    assert_eq!(soon(far.read_u8()).await.unwrap(), 9);
    drop(stalled);
    let error = soon(unread.read_to_end(&mut Vec::new())).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ConnectionReset);
}

#[tokio::test]
async fn streams_end_with_the_session_and_what_was_delivered_can_be_read() {
    let site = Site::start().await;
    let (client, host) = site.session().await;
    let (_open, mut cut_short) = pair(&client, &host).await;
    let (mut letter, mut text) = (client.open_stream().await.unwrap(), String::new());
    letter.write_all(b"goodbye").await.unwrap();
    soon(letter.delivered()).await.unwrap();
    client.close().await;

    assert_eq!(soon(cut_short.read_u8()).await.unwrap_err().kind(), ErrorKind::ConnectionAborted);
    host.accept_stream().await.unwrap().read_to_string(&mut text).await.unwrap();
    assert_eq!(text, "goodbye");
    assert!(matches!(soon(host.accept_stream()).await, Err(Error::Ended(Ending::Closed))));
    assert!(matches!(soon(host.open_stream()).await, Err(Error::Ended(Ending::Closed))));
}

#[tokio::test]
async fn a_wait_for_an_end_that_uses_no_streams_ends_with_the_session() {
    let site = Site::start().await;
    let (client, host) = site.session().await;
    let (opened, ()) = soon(async { tokio::join!(host.open_stream(), client.close()) }).await;
    assert!(matches!(opened, Err(Error::Ended(Ending::Closed))));
}
