//! The curve P-521, which *ring* lacks, from RustCrypto.

use std::sync::LazyLock;

use p521::ecdh::EphemeralSecret;
use p521::ecdsa::signature::hazmat::PrehashVerifier;
use p521::elliptic_curve::Generate;
use p521::{PublicKey, Sec1Point};
use rustls::crypto::{
    ActiveKeyExchange, SharedSecret, SupportedKxGroup, WebPkiSupportedAlgorithms,
};
use rustls::pki_types::{
    AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm, alg_id,
};
use rustls::{Error, NamedGroup, PeerMisbehaved, SignatureScheme};
use sha2::{Digest, Sha256, Sha384, Sha512};

/// The first byte of the only form of point that TLS allows (RFC 8446, section 4.2.8.2).
const UNCOMPRESSED: u8 = 4;

#[derive(Debug)]
pub(super) struct KeyExchange;

impl SupportedKxGroup for KeyExchange {
    fn start(&self) -> Result<Box<dyn ActiveKeyExchange>, Error> {
        let secret = EphemeralSecret::try_generate().map_err(|_| Error::FailedToGetRandomBytes)?;
        Ok(Box::new(Started { share: secret.public_key().into(), secret }))
    }

    fn name(&self) -> NamedGroup {
        NamedGroup::secp521r1
    }
}

struct Started {
    secret: EphemeralSecret,
    share: Sec1Point,
}

impl ActiveKeyExchange for Started {
    fn complete(self: Box<Self>, peer: &[u8]) -> Result<SharedSecret, Error> {
        let key = PublicKey::from_sec1_bytes(peer).ok();
        let key = key.filter(|_| peer.first() == Some(&UNCOMPRESSED));
        let shared = self.secret.diffie_hellman(&key.ok_or(PeerMisbehaved::InvalidKeyShare)?);
        Ok(shared.raw_secret_bytes().as_slice().into())
    }

    fn pub_key(&self) -> &[u8] {
        self.share.as_bytes()
    }

    fn group(&self) -> NamedGroup {
        NamedGroup::secp521r1
    }
}

#[derive(Debug, Clone, Copy)]
enum Curve {
    P256,
    P384,
    P521,
}

#[derive(Debug, Clone, Copy)]
enum Hash {
    Sha256,
    Sha384,
    Sha512,
}

#[derive(Debug)]
struct Ecdsa(Curve, Hash);

impl SignatureVerificationAlgorithm for Ecdsa {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let hash = match self.1 {
            Hash::Sha256 => Sha256::digest(message).to_vec(),
            Hash::Sha384 => Sha384::digest(message).to_vec(),
            Hash::Sha512 => Sha512::digest(message).to_vec(),
        };
        macro_rules! verify_on {
            ($curve:ident) => {
                $curve::ecdsa::VerifyingKey::from_sec1_bytes(key).and_then(|key| {
                    key.verify_prehash(&hash, &$curve::ecdsa::Signature::from_der(signature)?)
                })
            };
        }
        match self.0 {
            Curve::P256 => verify_on!(p256),
            Curve::P384 => verify_on!(p384),
            Curve::P521 => verify_on!(p521),
        }
        .map_err(|_| InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        match self.0 {
            Curve::P256 => alg_id::ECDSA_P256,
            Curve::P384 => alg_id::ECDSA_P384,
            Curve::P521 => alg_id::ECDSA_P521,
        }
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        match self.1 {
            Hash::Sha256 => alg_id::ECDSA_SHA256,
            Hash::Sha384 => alg_id::ECDSA_SHA384,
            Hash::Sha512 => alg_id::ECDSA_SHA512,
        }
    }
}

/// *ring*'s signatures, and then P-521's.
pub(super) fn with_ring() -> WebPkiSupportedAlgorithms {
    type Algorithms = &'static [&'static dyn SignatureVerificationAlgorithm];
    const SCHEMES: [(SignatureScheme, Algorithms); 3] = [
        // In TLS 1.2 these name only the hash. TLS 1.3 uses a scheme's first algorithm alone.
        // So to offer P-521's scheme is to offer SHA-512 on *ring*'s curves too.
        (
            SignatureScheme::ECDSA_NISTP521_SHA512,
            &[
                &Ecdsa(Curve::P521, Hash::Sha512),
                &Ecdsa(Curve::P256, Hash::Sha512),
                &Ecdsa(Curve::P384, Hash::Sha512),
            ],
        ),
        (SignatureScheme::ECDSA_NISTP384_SHA384, &[&Ecdsa(Curve::P521, Hash::Sha384)]),
        (SignatureScheme::ECDSA_NISTP256_SHA256, &[&Ecdsa(Curve::P521, Hash::Sha256)]),
    ];
    static BOTH: LazyLock<WebPkiSupportedAlgorithms> = LazyLock::new(|| {
        let ring = super::crypto_provider().signature_verification_algorithms;
        let (mut all, mut mapping) = (ring.all.to_vec(), ring.mapping.to_vec());
        for (scheme, more) in SCHEMES {
            all.extend(more);
            match mapping.iter_mut().find(|(known, _)| *known == scheme) {
                Some((_, algorithms)) => *algorithms = [*algorithms, more].concat().leak(),
                None => mapping.push((scheme, more)),
            }
        }
        WebPkiSupportedAlgorithms { all: all.leak(), mapping: mapping.leak() }
    });
    *BOTH
}

#[cfg(test)]
mod tests {
    use p521::ecdsa::signature::Signer;
    use p521::ecdsa::{Signature, SigningKey};

    use super::*;

    #[test]
    fn a_signature_holds_for_its_own_message_and_hash_alone() {
        let key = SigningKey::generate();
        let signature: Signature = key.sign(b"this");
        let (key, signature) = (key.verifying_key().to_sec1_point(false), signature.to_der());
        let holds = |hash: Hash, message: &[u8]| {
            let ecdsa = Ecdsa(Curve::P521, hash);
            ecdsa.verify_signature(key.as_bytes(), message, signature.as_bytes()).is_ok()
        };
        assert!(holds(Hash::Sha512, b"this"));
        assert!(!holds(Hash::Sha512, b"that") && !holds(Hash::Sha384, b"this"));
    }

    #[test]
    fn sha_512_on_the_smaller_curves_holds_for_its_own_message_alone() {
        use p521::ecdsa::signature::hazmat::PrehashSigner;

        let hash = Sha512::digest(b"this");
        let check = |curve: Curve, key: &[u8], signature: &[u8]| {
            let ecdsa = Ecdsa(curve, Hash::Sha512);
            assert!(ecdsa.verify_signature(key, b"this", signature).is_ok());
            assert!(ecdsa.verify_signature(key, b"that", signature).is_err());
        };
        let key = p256::ecdsa::SigningKey::generate();
        let signature: p256::ecdsa::Signature = key.sign_prehash(&hash).unwrap();
        let point = key.verifying_key().to_sec1_point(false);
        check(Curve::P256, point.as_bytes(), signature.to_der().as_bytes());
        let key = p384::ecdsa::SigningKey::generate();
        let signature: p384::ecdsa::Signature = key.sign_prehash(&hash).unwrap();
        let point = key.verifying_key().to_sec1_point(false);
        check(Curve::P384, point.as_bytes(), signature.to_der().as_bytes());
    }

    #[test]
    fn a_share_that_is_not_a_whole_point_of_the_curve_is_refused() {
        let good = KeyExchange.start().unwrap().pub_key().to_vec();
        let (mut off_the_curve, mut compressed) = (good.clone(), good[..67].to_vec());
        (off_the_curve[132], compressed[0]) = (good[132] ^ 1, 2);
        let takes = |share: &[u8]| KeyExchange.start().unwrap().complete(share).is_ok();
        assert!(takes(&good));
        assert!(![&off_the_curve[..], &compressed, &[0], &[]].into_iter().any(takes));
    }
}
