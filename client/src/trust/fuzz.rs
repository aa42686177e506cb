//! The fuzz target for a vault that a stolen member wrote.
//!
//! The input is the vault's text, in pieces parted by `|`. Every second piece is repeated as often
//! as its leading digits say, with a counter for each `#`, so that a short input fills a vault.
#![allow(clippy::unwrap_used, reason = "a panic is how a target reports a fault")]
#![cfg_attr(not(feature = "fuzz"), allow(unreachable_pub, reason = "the feature exports them"))]

use std::sync::LazyLock;

use wavry_protocol::UserId;
use wavry_protocol::api::{MAX_VAULT, RingChange};
use wavry_protocol::ring::consent;

use super::known::{Known, TrustFile};
use super::own::OwnRing;
use super::vault::{self, Vault};
use crate::Device;

/// What the master takes, once it is in base64.
const MAX_CONTENT: usize = MAX_VAULT / 4 * 3 - 512;

/// The owner, the thief and a newcomer, and the ring of the first two.
static ACCOUNT: LazyLock<([Device; 3], OwnRing)> = LazyLock::new(|| {
    let devices = ["owner", "thief", "new"].map(Device::generate);
    let (mut own, _) = OwnRing::start(&devices[0], UserId::random()).unwrap();
    approve(&mut own, &devices[0], &devices[1]);
    (devices, own)
});

fn approve(own: &mut OwnRing, by: &Device, device: &Device) -> String {
    let consent = device.author().1.sign(consent(own.ring.id(), device.id()).as_bytes());
    own.extend(by, RingChange::Add { device: device.keys(), consent }).unwrap().vault
}

/// Vaults that are large, deep, or grow when they are written out again.
pub fn samples() -> Vec<Vec<u8>> {
    let id = "0".repeat(32);
    let head = "A".repeat(43);
    [
        r#"{"pins":{},"shares":{"desk":["bob"]},"later":{"a":[1,"b",null]}}"#,
        r#"{"pins":{},"shares":{},"x":[|100000 1e15,|0]}"#,
        r#"{"pins":{},"shares":{},"x":|126[||126]|}"#,
        r#"{"pins":{},"shares":{},"x":|30[||60000 0,|0|30]|}"#,
        r#"{"pins":{},"shares":{},|20000"f#_":1e15,|"x":"\ud800","y":1e999}"#,
        r#"{"pins":{},"shares":{},"x":{"$serde_json::private::RawValue":"[[[["}}"#,
        r##"{"pins":{},"shares":{"desk":[|99000"#",|"bob"]}}"##,
        &format!(
            r##"{{"shares":{{}},"pins":{{|8500"#":["{id}",1,"{head}"],|"":["{id}",1,"{head}"]}}}}"##
        ),
    ]
    .map(Vec::from)
    .into()
}

fn expand(input: &[u8]) -> Vec<u8> {
    let mut text = Vec::new();
    for (n, piece) in input.split(|&byte| byte == b'|').enumerate() {
        let digits =
            piece.iter().take(6).take_while(|it| n % 2 == 1 && it.is_ascii_digit()).count();
        let times = String::from_utf8_lossy(&piece[..digits]).parse().unwrap_or(1_usize);
        let parts: Vec<_> = piece[digits..].trim_ascii().split(|&byte| byte == b'#').collect();
        // Room is left for the pieces that close it.
        for counter in 0..times.min(MAX_CONTENT) {
            if counter > 0 && text.len() + 2 * input.len() > MAX_CONTENT {
                break;
            }
            text.extend(parts.join(counter.to_string().as_bytes()));
        }
    }
    text.truncate(MAX_CONTENT);
    text
}

/// Whatever the thief stored, the owner's file loads, the thief goes, and the account works on.
pub fn run(input: &[u8]) {
    let ([owner, thief, new], own) = &*ACCOUNT;
    let sealed = vault::seal(&expand(input), [owner.keys().noise_key].into_iter()).unwrap();
    let vault = Vault::open(&sealed, owner.noise_secret()).unwrap_or_default();
    let mut own = OwnRing { vault, ..own.clone() };
    store_and_load(&own);

    own.extend(owner, RingChange::Remove { device_id: thief.id() }).unwrap();
    let sealed = approve(&mut own, owner, new);
    assert!(sealed.len() <= MAX_VAULT);
    assert_eq!(text_of(&Vault::open(&sealed, new.noise_secret()).unwrap()), text_of(&own.vault));
}

fn store_and_load(OwnRing { ring, vault }: &OwnRing) {
    let known = Known { ring: Some(ring.clone()), vault: vault.clone(), ..Known::default() };
    let mut file = TrustFile::default();
    file.accounts.push(known);
    let text = file.encode().unwrap();
    // Thirty-two such accounts, and the rings that they have seen, are a file that is read.
    assert!(text.len() <= MAX_VAULT * 9 / 8, "{} bytes", text.len());
    let loaded: TrustFile = serde_json::from_slice(&text).unwrap();
    assert_eq!(text_of(&loaded.accounts[0].vault), text_of(vault));
    // As the first release reads it.
    serde_json::from_slice::<serde_json::Value>(&text).unwrap();
}

fn text_of(vault: &Vault) -> String {
    serde_json::to_string(vault).unwrap()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A value of any shape, with repeats that may fill the vault.
    fn value(rng: &mut fastrand::Rng, depth: usize) -> String {
        let scalars = ["1e15", "-0.1e-300", "1e999", r#""\u0000""#, r#""\ud800""#, "null", "[]"];
        let times = 1 << rng.u32(..19);
        match rng.u8(..if depth == 0 { 1 } else { 5 }) {
            0 => rng.choice(scalars).unwrap().into(),
            1 => format!("[|{times} {},|0]", rng.choice(scalars).unwrap()),
            2 => format!(r#"{{|{times}"k#_":{},|"":0}}"#, rng.choice(scalars).unwrap()),
            3 => format!("|{0}[|{1}|{0}]|", rng.usize(1..200), value(rng, depth - 1)),
            _ => format!(r#"{{"a":{},"b":{}}}"#, value(rng, depth - 1), value(rng, depth - 1)),
        }
    }

    #[test]
    fn no_vault_keeps_its_writer_from_removal_or_spoils_the_file() {
        samples().iter().for_each(|sample| run(sample));
        let mut rng = fastrand::Rng::with_seed(13);
        let pin = format!(r#"["{}",1,"{}"]"#, "0".repeat(32), "A".repeat(43));
        for _ in 0..40 {
            let [pins, guests] = [14, 18].map(|bits| rng.usize(..1 << bits) >> (rng.u32(..2) * 8));
            let mut fields = [
                format!(r#""pins":{{|{pins}"u#_":{pin},|"":{pin}}}"#),
                format!(r#""shares":{{"desk":[|{guests}"u#_",|""]}}"#),
                format!(r#""later":{}"#, value(&mut rng, 3)),
            ];
            rng.shuffle(&mut fields);
            run(format!("{{{}}}", fields.join(",")).as_bytes());
        }
    }

    #[test]
    fn a_removal_costs_no_share_or_pin_that_a_user_could_have() {
        let ([owner, thief, _], own) = &*ACCOUNT;
        let mut own = own.clone();
        for n in 0..1000 {
            let guest = format!("{n:032}");
            own.vault.pins.insert(guest.clone(), (&own.ring).into());
            own.vault.shares.entry(format!("{n:04}{}", "🙂".repeat(60))).or_default().insert(guest);
        }
        own.extend(owner, RingChange::Remove { device_id: thief.id() }).unwrap();
        assert_eq!((own.vault.pins.len(), own.vault.shares.len()), (1000, 1000));
    }
}
