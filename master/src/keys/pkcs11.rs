//! A root key on a PKCS#11 token. Its `CKA_ID` is its public half, so one token can hold several.

use std::path::Path;

use anyhow::{Context, Result, bail};
use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::mechanism::Mechanism;
use cryptoki::mechanism::eddsa::{EddsaParams, EddsaSignatureScheme};
use cryptoki::object::{Attribute, AttributeType, KeyType, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::types::AuthPin;
use wavry_protocol::{PublicKey, Secret, Signature, SigningKey};

/// The DER of Ed25519's object identifier, 1.3.101.112 (RFC 8410).
const ED25519: &[u8] = b"\x06\x03\x2b\x65\x70";
const LABEL: &[u8] = b"wavry-root";

pub(crate) struct Token(Session);

impl Token {
    pub(super) fn open(module: &Path, label: &str, pin: &Secret) -> Result<Self> {
        let cannot = || format!("cannot use the PKCS#11 module {}", module.display());
        let library = Pkcs11::new(module).with_context(cannot)?;
        let threads = CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK);
        library.initialize(threads).with_context(cannot)?;
        let slot = (library.get_slots_with_token().with_context(cannot)?.into_iter())
            .find(|&slot| library.get_token_info(slot).is_ok_and(|info| info.label() == label))
            .with_context(|| format!("there is no token labelled {label:?}"))?;
        let session = library.open_rw_session(slot).with_context(cannot)?;
        let pin = AuthPin::new(pin.expose().into());
        session.login(UserType::User, Some(&pin)).context("the token refuses the PIN")?;
        Ok(Self(session))
    }

    pub(super) fn generate(&self) -> Result<PublicKey> {
        let public = [Attribute::Token(false), Attribute::EcParams(ED25519.into())];
        let (public, private) =
            self.0.generate_key_pair(&Mechanism::EccEdwardsKeyPairGen, &public, &guarded())?;
        // Tokens give the point bare or inside a DER string; either way it comes last.
        let point = match &self.0.get_attributes(public, &[AttributeType::EcPoint])?[..] {
            [Attribute::EcPoint(point)] => point.last_chunk().copied(),
            _ => None,
        };
        let point: [u8; 32] = point.context("it gives no public key")?;
        self.0.update_attributes(private, &[Attribute::Id(point.into())])?;
        Ok(PublicKey::from_bytes(point))
    }

    pub(super) fn import(&self, key: &SigningKey) -> Result<()> {
        if self.find(&key.public_key())?.is_some() {
            return Ok(());
        }
        let mut template = guarded();
        template.extend([
            Attribute::Class(ObjectClass::PRIVATE_KEY),
            Attribute::KeyType(KeyType::EC_EDWARDS),
            Attribute::EcParams(ED25519.into()),
            Attribute::Id(key.public_key().as_bytes().into()),
            Attribute::Value(key.expose().into()),
        ]);
        self.0.create_object(&template)?;
        Ok(())
    }

    pub(super) fn sign(&self, root_key: &PublicKey, message: &[u8]) -> Result<Signature> {
        let Some(key) = self.find(root_key)? else {
            bail!("the token does not hold the root key {root_key}");
        };
        let mechanism = Mechanism::Eddsa(EddsaParams::new(EddsaSignatureScheme::Pure));
        let signature = self.0.sign(&mechanism, key, message).context("the token cannot sign")?;
        let signature =
            signature.try_into().ok().context("the token's signature is not Ed25519")?;
        Ok(Signature::from_bytes(signature))
    }

    fn find(&self, key: &PublicKey) -> Result<Option<ObjectHandle>> {
        let wanted =
            [Attribute::Class(ObjectClass::PRIVATE_KEY), Attribute::Id(key.as_bytes().into())];
        Ok(self.0.find_objects(&wanted)?.pop())
    }
}

/// A private key that lasts, signs only after a login, and never leaves the token.
fn guarded() -> Vec<Attribute> {
    vec![
        Attribute::Token(true),
        Attribute::Private(true),
        Attribute::Sensitive(true),
        Attribute::Extractable(false),
        Attribute::Sign(true),
        Attribute::Label(LABEL.into()),
    ]
}
