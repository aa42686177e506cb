//! A root key on a PKCS#11 token, which may hold several.
//!
//! It asks only what Yubico's modules allow: every object is a token object, no attribute is set
//! afterwards, and a `CKA_ID` is one byte, which to a YubiKey is a slot.

use std::path::Path;

use anyhow::{Context, Result, bail};
use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error, RvError};
use cryptoki::mechanism::Mechanism;
use cryptoki::mechanism::eddsa::{EddsaParams, EddsaSignatureScheme};
use cryptoki::object::{Attribute, AttributeType, KeyType, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::types::AuthPin;
use wavry_protocol::{PublicKey, Secret, Signature, SigningKey};

/// The two ways to name the curve, in DER: `edwards25519`, which is all that Yubico's modules take,
/// and the object identifier 1.3.101.112 (RFC 8410).
const CURVE_NAME: &[u8] = b"\x13\x0cedwards25519";
const CURVE_OID: &[u8] = b"\x06\x03\x2b\x65\x70";
const LABEL: &[u8] = b"wavry-root";
/// A YubiKey's first four slots are for PIV's own uses, and its 25th holds the attestation key.
const FIRST_ID: u8 = 5;
const ATTESTATION_ID: u8 = 25;

pub(crate) struct Token {
    session: Session,
    pin: AuthPin,
}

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
        Ok(Self { session, pin })
    }

    pub(super) fn generate(&self) -> Result<PublicKey> {
        let id = self.free_id()?;
        let (public, _) = self.create(|curve| {
            let mechanism = Mechanism::EccEdwardsKeyPairGen;
            self.session.generate_key_pair(&mechanism, &verifying(id, curve), &guarded(id))
        })?;
        self.point(public).context("it gives no public key")
    }

    pub(super) fn import(&self, key: &SigningKey) -> Result<()> {
        let public_key = key.public_key();
        if self.find(&public_key)?.is_some() {
            return Ok(());
        }
        let id = self.free_id()?;
        let kind = |class| [Attribute::Class(class), Attribute::KeyType(KeyType::EC_EDWARDS)];
        self.create(|curve| {
            let value = [Attribute::EcParams(curve.into()), Attribute::Value(key.expose().into())];
            self.session.create_object(
                &[&guarded(id)[..], &kind(ObjectClass::PRIVATE_KEY), &value].concat(),
            )
        })?;
        // Some tokens work out the public half, and the rest must be given it.
        if self.find(&public_key)?.is_none() {
            let point = [Attribute::EcPoint([b"\x04\x20", &public_key.as_bytes()[..]].concat())];
            self.create(|curve| {
                self.session.create_object(
                    &[&verifying(id, curve)[..], &kind(ObjectClass::PUBLIC_KEY), &point].concat(),
                )
            })?;
        }
        Ok(())
    }

    pub(super) fn sign(&self, root_key: &PublicKey, message: &[u8]) -> Result<Signature> {
        let Some(key) = self.find(root_key)? else {
            bail!("the token does not hold the root key {root_key}");
        };
        let mechanism = Mechanism::Eddsa(EddsaParams::new(EddsaSignatureScheme::Pure));
        let signature = self.session.sign(&mechanism, key, message).with_context(|| {
            let length = message.len();
            format!("the token cannot sign these {length} bytes; if they are too many for it, give fewer --rotations")
        })?;
        let signature =
            signature.try_into().ok().context("the token's signature is not Ed25519")?;
        Ok(Signature::from_bytes(signature))
    }

    /// Makes objects, with whichever name of the curve and whichever login the token wants.
    fn create<T>(&self, make: impl Fn(&[u8]) -> Result<T, Error>) -> Result<T> {
        let wants_officer =
            |error: &Error| matches!(error, Error::Pkcs11(RvError::UserTypeInvalid, _));
        let attempt = || match make(CURVE_NAME) {
            Err(error) if !wants_officer(&error) => make(CURVE_OID).map_err(|_| error),
            made => made,
        };
        match attempt() {
            // A YubiKey makes keys only for its security officer, for whom the PIN can stand.
            Err(error) if wants_officer(&error) => {
                self.log_in_as(UserType::So).context(
                    "only its security officer may make keys, and the PIN does not log in as that; \
                     on a YubiKey, run `ykman piv access change-management-key --generate --protect`",
                )?;
                let made = attempt();
                self.log_in_as(UserType::User)?;
                Ok(made?)
            }
            made => Ok(made?),
        }
    }

    fn log_in_as(&self, user: UserType) -> Result<(), Error> {
        self.session.logout()?;
        self.session.login(user, Some(&self.pin))
    }

    /// One that no key or certificate has, since a YubiKey would replace them without asking.
    fn free_id(&self) -> Result<u8> {
        let mut taken = vec![vec![ATTESTATION_ID]];
        for class in [ObjectClass::PRIVATE_KEY, ObjectClass::PUBLIC_KEY, ObjectClass::CERTIFICATE] {
            for object in self.objects(class)? {
                taken.push(self.id(object)?);
            }
        }
        let free = (FIRST_ID..=u8::MAX).find(|id| !taken.contains(&vec![*id]));
        free.context("it has no free id for a key; delete a root key that is no longer used")
    }

    /// The private key that gives `key` as its point, shares its id with a public key that does, or
    /// has `key` as its id, as the first release left it.
    fn find(&self, key: &PublicKey) -> Result<Option<ObjectHandle>> {
        let mut ids = vec![key.as_bytes().to_vec()];
        for public in self.objects(ObjectClass::PUBLIC_KEY)? {
            if self.point(public) == Some(*key) {
                ids.push(self.id(public)?);
            }
        }
        for private in self.objects(ObjectClass::PRIVATE_KEY)? {
            let is_it = match self.point(private) {
                Some(point) => point == *key,
                None => ids.contains(&self.id(private)?),
            };
            if is_it {
                return Ok(Some(private));
            }
        }
        Ok(None)
    }

    /// A YubiHSM finds nothing if it is also asked for the type of key.
    fn objects(&self, class: ObjectClass) -> Result<Vec<ObjectHandle>> {
        Ok(self.session.find_objects(&[Attribute::Class(class)])?)
    }

    fn id(&self, object: ObjectHandle) -> Result<Vec<u8>> {
        Ok(match self.session.get_attributes(object, &[AttributeType::Id])?.pop() {
            Some(Attribute::Id(id)) => id,
            _ => Vec::new(),
        })
    }

    /// Tokens give it bare or inside a DER string; either way it comes last.
    fn point(&self, object: ObjectHandle) -> Option<PublicKey> {
        match self.session.get_attributes(object, &[AttributeType::EcPoint]).ok()?.pop()? {
            Attribute::EcPoint(point) => point.last_chunk().copied().map(PublicKey::from_bytes),
            _ => None,
        }
    }
}

/// A public key that lasts, by which its private half is found.
fn verifying(id: u8, curve: &[u8]) -> Vec<Attribute> {
    vec![
        Attribute::Token(true),
        Attribute::Verify(true),
        Attribute::EcParams(curve.into()),
        Attribute::Id(vec![id]),
        Attribute::Label(LABEL.into()),
    ]
}

/// A private key that lasts, signs only after a login, and never leaves the token.
fn guarded(id: u8) -> Vec<Attribute> {
    vec![
        Attribute::Token(true),
        Attribute::Private(true),
        Attribute::Sensitive(true),
        Attribute::Extractable(false),
        Attribute::Sign(true),
        Attribute::Id(vec![id]),
        Attribute::Label(LABEL.into()),
    ]
}
