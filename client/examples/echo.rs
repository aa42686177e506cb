//! After `wavry login`, run `echo host desk` on one device and `echo connect desk` on another.

use wavry_client::{Client, Error, Home};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let client = Client::open(Home::locate()?)?;
    match &arguments[..] {
        [mode, name] if mode == "host" => {
            let mut listener = client.host(name).await?;
            println!("hosting {name}");
            loop {
                let connection = listener.accept().await?;
                tokio::spawn(async move {
                    while let Ok(datagram) = connection.recv().await {
                        connection.send(&datagram).await?;
                    }
                    Ok::<_, Error>(())
                });
            }
        }
        [mode, name] if mode == "connect" => {
            let connection = client.connect(name).await?;
            connection.send(b"hello through the relay").await?;
            println!("{}", String::from_utf8_lossy(&connection.recv().await?));
            connection.close().await;
            Ok(())
        }
        _ => Err("usage: echo host NAME | echo connect NAME".into()),
    }
}
