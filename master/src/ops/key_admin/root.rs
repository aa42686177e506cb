//! The root key when it is away from the master: in a file, or on a PKCS#11 token.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use wavry_protocol::{KeyDocument, PublicKey, Secret, SigningKey};
use wavry_service::files;
use zeroize::Zeroizing;

use super::pkcs11::Token;
use crate::platform::keys::{Draft, write_new};

const PREFIX: &str = "wavry-root-v1.";

/// Where a root key is kept.
#[derive(Debug, Clone, Default, clap::Args)]
#[group(skip)]
pub struct RootPlace {
    /// The root key's file
    #[arg(long, value_name = "FILE", conflicts_with = "pkcs11_module")]
    root_file: Option<PathBuf>,

    /// The PKCS#11 library of the token that holds the root key
    #[arg(long, value_name = "FILE", requires_all = ["pkcs11_token", "pkcs11_pin_file"])]
    pkcs11_module: Option<PathBuf>,

    /// The token's label
    #[arg(long, value_name = "LABEL", requires = "pkcs11_module")]
    pkcs11_token: Option<String>,

    /// A file with the token's PIN; /dev/stdin will do
    #[arg(long, value_name = "FILE", requires = "pkcs11_module")]
    pkcs11_pin_file: Option<PathBuf>,
}

pub(crate) enum RootStore {
    File(PathBuf),
    Token(Token),
}

impl RootPlace {
    pub(crate) fn is_given(&self) -> bool {
        self.root_file.is_some() || self.pkcs11_module.is_some()
    }

    pub(crate) fn open(&self) -> Result<RootStore> {
        match (&self.root_file, &self.pkcs11_module, &self.pkcs11_token, &self.pkcs11_pin_file) {
            (Some(path), ..) => Ok(RootStore::File(path.clone())),
            (_, Some(module), Some(label), Some(pin)) => {
                Token::open(module, label, &files::read_secret(pin)?).map(RootStore::Token)
            }
            _ => bail!("say where the root key is, with --root-file or --pkcs11-module"),
        }
    }
}

impl RootStore {
    /// Makes a new root key here.
    pub(crate) fn generate(&self) -> Result<PublicKey> {
        match self {
            Self::File(_) => {
                let key = SigningKey::generate();
                self.store(&key).map(|()| key.public_key())
            }
            Self::Token(token) => token.generate().context("the token cannot make an Ed25519 key"),
        }
    }

    pub(crate) fn store(&self, key: &SigningKey) -> Result<()> {
        match self {
            // An earlier try may have got this far.
            Self::File(path) if read(path).is_ok_and(|k| k.public_key() == key.public_key()) => {
                Ok(())
            }
            Self::File(path) => {
                let digits = Secret::from(hex::encode(key.expose()));
                let text = Secret::from(format!("{PREFIX}{}\n", digits.expose()));
                write_new(path, text.expose().as_bytes())
            }
            Self::Token(token) => token.import(key).context("the token does not take the key"),
        }
    }

    /// The private half of `root_key`.
    pub(crate) fn extract(&self, root_key: &PublicKey) -> Result<SigningKey> {
        let Self::File(path) = self else {
            bail!("a key cannot be taken off a token");
        };
        let key = read(path)?;
        ensure!(key.public_key() == *root_key, "{} is not the root key {root_key}", path.display());
        Ok(key)
    }

    pub(crate) fn sign(&self, draft: Draft) -> Result<KeyDocument> {
        let (root_key, message) = (draft.root_key, draft.message());
        let document = draft.signed(match self {
            Self::File(_) => self.extract(&root_key)?.sign(message.as_bytes()),
            Self::Token(token) => token.sign(&root_key, message.as_bytes())?,
        });
        document.verify(&root_key, 0).context("the signature is not the root key's")?;
        Ok(document)
    }
}

fn read(path: &Path) -> Result<SigningKey> {
    let (text, mut seed) = (files::read_secret(path)?, Zeroizing::new([0; 32]));
    (text.expose().strip_prefix(PREFIX))
        .and_then(|digits| hex::decode_to_slice(digits, &mut *seed).ok())
        .and_then(|()| SigningKey::from_bytes(*seed).ok())
        .with_context(|| format!("{} is not a root key's file", path.display()))
}
