//! The curve P-521, which *ring* lacks, from RustCrypto.

use std::sync::LazyLock;

use p521::ecdh::EphemeralSecret;
use p521::ecdsa::signature::hazmat::PrehashVerifier;
use p521::ecdsa::{Signature, VerifyingKey};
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

/// ECDSA with each hash that an authority may sign with.
#[derive(Debug)]
enum Ecdsa {
    Sha256,
    Sha384,
    Sha512,
}

impl SignatureVerificationAlgorithm for Ecdsa {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let hash = match self {
            Self::Sha256 => Sha256::digest(message).to_vec(),
            Self::Sha384 => Sha384::digest(message).to_vec(),
            Self::Sha512 => Sha512::digest(message).to_vec(),
        };
        VerifyingKey::from_sec1_bytes(key)
            .and_then(|key| key.verify_prehash(&hash, &Signature::from_der(signature)?))
            .map_err(|_| InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        alg_id::ECDSA_P521
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        match self {
            Self::Sha256 => alg_id::ECDSA_SHA256,
            Self::Sha384 => alg_id::ECDSA_SHA384,
            Self::Sha512 => alg_id::ECDSA_SHA512,
        }
    }
}

/// ECDSA with SHA-512 on *ring*'s curves. In TLS 1.2, to offer P-521's scheme is to offer these.
#[derive(Debug)]
enum Sha512On {
    P256,
    P384,
}

impl SignatureVerificationAlgorithm for Sha512On {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let hash = Sha512::digest(message);
        match self {
            Self::P256 => p256::ecdsa::VerifyingKey::from_sec1_bytes(key).and_then(|key| {
                key.verify_prehash(&hash, &p256::ecdsa::Signature::from_der(signature)?)
            }),
            Self::P384 => p384::ecdsa::VerifyingKey::from_sec1_bytes(key).and_then(|key| {
                key.verify_prehash(&hash, &p384::ecdsa::Signature::from_der(signature)?)
            }),
        }
        .map_err(|_| InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        match self {
            Self::P256 => alg_id::ECDSA_P256,
            Self::P384 => alg_id::ECDSA_P384,
        }
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        alg_id::ECDSA_SHA512
    }
}

/// *ring*'s signatures, and then P-521's.
pub(super) fn with_ring() -> WebPkiSupportedAlgorithms {
    type Algorithms = &'static [&'static dyn SignatureVerificationAlgorithm];
    const SCHEMES: [(SignatureScheme, Algorithms); 3] = [
        // In TLS 1.2 these name only the hash. TLS 1.3 uses a scheme's first algorithm alone.
        (
            SignatureScheme::ECDSA_NISTP521_SHA512,
            &[&Ecdsa::Sha512, &Sha512On::P256, &Sha512On::P384],
        ),
        (SignatureScheme::ECDSA_NISTP384_SHA384, &[&Ecdsa::Sha384]),
        (SignatureScheme::ECDSA_NISTP256_SHA256, &[&Ecdsa::Sha256]),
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
    use p521::ecdsa::SigningKey;
    use p521::ecdsa::signature::Signer;

    use super::*;

    #[test]
    fn a_signature_holds_for_its_own_message_and_hash_alone() {
        let key = SigningKey::generate();
        let signature: Signature = key.sign(b"this");
        let (key, signature) = (key.verifying_key().to_sec1_point(false), signature.to_der());
        let holds = |ecdsa: Ecdsa, message: &[u8]| {
            ecdsa.verify_signature(key.as_bytes(), message, signature.as_bytes()).is_ok()
        };
        assert!(holds(Ecdsa::Sha512, b"this"));
        assert!(!holds(Ecdsa::Sha512, b"that") && !holds(Ecdsa::Sha384, b"this"));
    }

    #[test]
    fn sha_512_on_the_smaller_curves_holds_for_its_own_message_alone() {
        use p521::ecdsa::signature::hazmat::PrehashSigner;

        let hash = Sha512::digest(b"this");
        let check = |curve: Sha512On, key: &[u8], signature: &[u8]| {
            assert!(curve.verify_signature(key, b"this", signature).is_ok());
            assert!(curve.verify_signature(key, b"that", signature).is_err());
        };
        let key = p256::ecdsa::SigningKey::generate();
        let signature: p256::ecdsa::Signature = key.sign_prehash(&hash).unwrap();
        let point = key.verifying_key().to_sec1_point(false);
        check(Sha512On::P256, point.as_bytes(), signature.to_der().as_bytes());
        let key = p384::ecdsa::SigningKey::generate();
        let signature: p384::ecdsa::Signature = key.sign_prehash(&hash).unwrap();
        let point = key.verifying_key().to_sec1_point(false);
        check(Sha512On::P384, point.as_bytes(), signature.to_der().as_bytes());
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
