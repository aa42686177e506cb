//! The simplest load balancer: each connection goes to the first master that takes it.

use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpStream};

pub(crate) async fn balance(masters: [SocketAddr; 2]) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((mut caller, _)) = listener.accept().await {
            tokio::spawn(async move {
                tokio::io::copy_bidirectional(
                    &mut caller,
                    &mut TcpStream::connect(&masters[..]).await?,
                )
                .await
            });
        }
    });
    address
}
