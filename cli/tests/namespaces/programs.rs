//! The guide's recipes, with the real programs, through the relay.

use std::fs;

use serde_json::Value;

use crate::world::{RANDOMISING, World};

const FFMPEG: &str = "ffmpeg -nostdin -loglevel error";
const FRAMES: usize = 30;
pub(crate) const VIDEO_PORTS: &str = "--udp 5004-5005 --udp 9000";

/// Makes a clip on `site`, and returns the checksums of its decoded frames.
async fn clip(site: &crate::world::Site) -> Vec<String> {
    let source = "-f lavfi -i testsrc2=size=640x360:rate=30:duration=3";
    site.run(&format!("{FFMPEG} {source} -c:v libx264 -preset ultrafast -g 15 -b:v 3M -y clip.ts"))
        .await;
    checksums(&site.run(&format!("{FFMPEG} -i clip.ts -frames:v {FRAMES} -f framemd5 -")).await)
}

fn checksums(framemd5: &str) -> Vec<String> {
    let frames = framemd5.lines().filter(|line| line.starts_with("0,"));
    let checksums: Vec<_> =
        frames.map(|line| line.rsplit(' ').next().unwrap().to_owned()).collect();
    assert_eq!(checksums.len(), FRAMES, "{framemd5}");
    checksums
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables and ffmpeg"]
async fn video_over_rtp_and_over_srt_decodes_to_the_same_frames() {
    let world = World::new([RANDOMISING; 2]).await;
    let _tunnel = world.tunnel(VIDEO_PORTS, VIDEO_PORTS).await;
    carry_video(&world).await;
}

pub(crate) async fn carry_video(World { laptop, desk, .. }: &World) {
    let (sent, _) = tokio::join!(clip(laptop), clip(desk));
    let decode = format!("-fps_mode passthrough -frames:v {FRAMES} -f framemd5 -");

    let description = "v=0\nc=IN IP4 127.0.0.1\nm=video 5004 RTP/AVP 96\na=rtpmap:96 H264/90000\n";
    fs::write(desk.home.join("video.sdp"), description).unwrap();
    let input = "-protocol_whitelist file,udp,rtp -analyzeduration 500000 -i video.sdp";
    let mut viewer = desk.start(&format!("{FFMPEG} {input} {decode}"));
    desk.listens("u5005").await;
    laptop.run(&format!("{FFMPEG} -re -i clip.ts -c copy -f rtp rtp://127.0.0.1:5004")).await;
    assert!(viewer.ends().await);
    assert_eq!(checksums(&viewer.output()), sent);

    // This time the video flows from the host, in answer to the client's call.
    fs::copy(laptop.home.join("clip.ts"), desk.home.join("clip.ts")).unwrap();
    let output = "-f mpegts srt://127.0.0.1:9000?mode=listener&latency=1000000&linger=10";
    let _source = desk.start(&format!("{FFMPEG} -re -i clip.ts -c copy {output}"));
    desk.listens("u9000").await;
    let viewed = laptop
        .run(&format!("{FFMPEG} -analyzeduration 500000 -i srt://127.0.0.1:9000 {decode}"))
        .await;
    assert_eq!(checksums(&viewed), sent);
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables and iperf3"]
async fn iperf3_runs_over_udp_and_tcp_in_both_directions() {
    let world = World::new([RANDOMISING; 2]).await;
    let _tunnel = world.tunnel("", "--udp 5201 --tcp 5201").await;
    for flags in ["", "-R", "-u -b 2M -l 1472", "-u -b 2M -l 1472 -R"] {
        let mut server = world.desk.start("iperf3 -s -1 -B 127.0.0.1");
        world.desk.listens("t5201").await;
        let report = world.laptop.run(&format!("iperf3 -J -c 127.0.0.1 -t 1 {flags}")).await;
        let report: Value = serde_json::from_str(&report).unwrap();
        assert!(report["end"]["sum_received"]["bytes"].as_u64().unwrap() > 0, "{report}");
        assert!(server.ends().await);
    }
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables and OpenSSH's server"]
async fn ssh_logs_in_and_copies_a_file() {
    let world = World::new([RANDOMISING; 2]).await;
    let _tunnel = world.tunnel("--tcp 2222:22", "--tcp 22").await;
    carry_ssh(&world).await;
}

pub(crate) async fn carry_ssh(World { laptop, desk, .. }: &World) {
    for site in [laptop, desk] {
        site.run("ssh-keygen -q -t ed25519 -f key -N ''").await;
    }
    let (near, far) = (laptop.home.display(), desk.home.display());
    let settings = format!(
        "ListenAddress 127.0.0.1\nHostKey {far}/key\nAuthorizedKeysFile {near}/key.pub\n\
         PidFile none\nStrictModes no\nPasswordAuthentication no\nSubsystem sftp internal-sftp\n"
    );
    fs::write(desk.home.join("sshd_config"), settings).unwrap();
    // The server insists on this folder, which is otherwise made by its service.
    fs::create_dir_all("/run/sshd").unwrap();
    let _server = desk.start("/usr/sbin/sshd -D -e -f sshd_config");
    desk.listens("t22").await;

    let host_key = fs::read_to_string(desk.home.join("key.pub")).unwrap();
    fs::write(laptop.home.join("known"), format!("[127.0.0.1]:2222 {host_key}")).unwrap();
    let flags = "-F none -i key -o Port=2222 -o UserKnownHostsFile=known -o BatchMode=yes";
    assert!(laptop.run(&format!("ssh {flags} 127.0.0.1 ip -4 address")).await.contains("10.0.2.2"));
    let file: Vec<u8> = (0..2 << 20).map(|_| fastrand::u8(..)).collect();
    fs::write(laptop.home.join("file"), &file).unwrap();
    laptop.run(&format!("scp {flags} file 127.0.0.1:{far}/file")).await;
    assert!(fs::read(desk.home.join("file")).unwrap() == file);
}

#[tokio::test]
#[ignore = "needs root, iproute2, nftables, ping, wireguard-go and wireguard-tools"]
async fn wireguard_carries_full_sized_packets() {
    let world = World::new([RANDOMISING; 2]).await;
    let _tunnel = world.tunnel("--udp 51821:51820", "--udp 51820").await;
    let (sites, mut keys, mut daemons) = ([&world.laptop, &world.desk], Vec::new(), Vec::new());
    // The control sockets of all namespaces share one folder.
    let links = [0, 1].map(|n| format!("wg{}-{n}", std::process::id()));
    for (site, link) in sites.iter().zip(&links) {
        fs::write(site.home.join("key"), site.machine.run("wg genkey").await).unwrap();
        daemons.push(site.start(&format!("wireguard-go -f {link}")));
        let socket = std::path::PathBuf::from(format!("/run/wireguard/{link}.sock"));
        crate::world::wait_for("wireguard-go", || socket.exists().then_some(())).await;
        site.run(&format!("wg set {link} private-key key listen-port 51820")).await;
        keys.push(site.run(&format!("wg show {link} public-key")).await);
    }
    for (n, endpoint) in [(0, "endpoint 127.0.0.1:51821"), (1, "")] {
        let (site, link, peer) = (sites[n], &links[n], &keys[1 - n]);
        site.run(&format!("wg set {link} peer {peer} allowed-ips 10.9.0.0/24 {endpoint}")).await;
        site.run(&format!("ip address add 10.9.0.{}/24 dev {link}", n + 1)).await;
        site.run(&format!("ip link set {link} mtu 1360 up")).await;
    }
    let report = world.laptop.run("ping -c 3 -i 0.2 -w 50 -s 1332 -M do 10.9.0.2").await;
    assert!(report.contains("1340 bytes from 10.9.0.2"), "{report}");
    for daemon in &mut daemons {
        daemon.signal(rustix::process::Signal::TERM);
        daemon.ends().await;
    }
}
