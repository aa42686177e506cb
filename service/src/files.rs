//! Reading files that people edit, and writing files that must survive a crash.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use wavry_protocol::Secret;
use zeroize::Zeroizing;

use crate::secret_path;

const MAX_TEXT: u64 = 64 << 20;

/// The folder in which `program` keeps its state when it is given none.
pub fn default_data_dir(program: &str) -> Result<PathBuf> {
    let base = dirs::data_dir().context("this user has no home folder; give --data-dir")?;
    Ok(base.join(program))
}

/// Makes a folder, and any above it, that only this user can enter.
pub fn create_private_dir(path: &Path) -> Result<()> {
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)
        .with_context(|| format!("cannot make the folder {}", path.display()))
}

/// Waits for the lock on `path`, which lasts until the file is dropped.
pub fn lock(path: &Path) -> Result<File> {
    let open = || {
        let file = File::options().create(true).append(true).mode(0o600).open(path)?;
        file.lock()?;
        io::Result::Ok(file)
    };
    open().with_context(|| format!("cannot lock {}", path.display()))
}

/// Reads text saved as UTF-8 or UTF-16, with or without a byte-order mark, with any line ending.
pub fn read_text(path: &Path) -> Result<Zeroizing<String>> {
    read(path).with_context(|| format!("cannot read {}", path.display()))
}

/// Reads a file that holds one token, ignoring the space around it.
pub fn read_secret(path: &Path) -> Result<Secret> {
    let text = read(path).with_context(|| format!("cannot read {}", secret_path::shown(path)))?;
    ensure!(!text.trim().is_empty(), "{} is empty", secret_path::shown(path));
    Ok(text.trim().into())
}

fn read(path: &Path) -> Result<Zeroizing<String>> {
    let mut bytes = Zeroizing::new(Vec::new());
    File::open(path)?.take(MAX_TEXT + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_TEXT, "it is larger than {} MiB", MAX_TEXT >> 20);
    decode(&bytes)
}

fn decode(bytes: &[u8]) -> Result<Zeroizing<String>> {
    let text = Zeroizing::new(match bytes {
        // Without a mark, the zero half of a first character in ASCII gives the order away.
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => match str::from_utf8(bytes) {
            Ok(text) => text.to_owned(),
            Err(error) => {
                let line = bytes[..error.valid_up_to()].split(|&b| b == b'\n').count();
                bail!("line {line} is not UTF-8; save the file as UTF-8")
            }
        },
    });
    ensure!(!text.contains('\0'), "it holds NUL bytes; save the file as UTF-8 text");
    let unix = Zeroizing::new(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"));
    Ok(unix.replace('\r', "\n").into())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, odd) = bytes.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<String, _>>()
        .ok()
        .filter(|_| odd.is_empty())
        .context("it is broken UTF-16; save the file as UTF-8")
}

/// Replaces `path` with a file that only this user can read. A crash leaves the old or the new.
pub fn write_private(path: &Path, contents: &[u8]) -> Result<()> {
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let write = || {
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(contents)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        File::open(folder)?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// An empty file which says that a data folder has had keys, so that their loss is not taken for
/// a first start.
#[derive(Debug)]
pub struct KeysMark(PathBuf);

impl KeysMark {
    /// The one in `folder`, whether or not it is there.
    pub fn of(folder: &Path) -> Self {
        Self(folder.join("has-keys"))
    }

    /// If it is there, what to say when the keys are not.
    pub fn warning(&self) -> Option<String> {
        self.0.exists().then(|| {
            let mark = self.0.display();
            format!("no new keys are made while {mark} says that there were some")
        })
    }

    /// Leaves it, once the keys are safely stored.
    pub fn leave(&self) -> Result<()> {
        if self.0.exists() { Ok(()) } else { write_private(&self.0, &[]) }
    }
}

/// A JSON file that a program keeps for itself, marked with its format's version.
pub trait Stored: Serialize + DeserializeOwned {
    /// The version that this release reads and writes.
    const VERSION: u32;

    /// Reads the file; `None` only if there is none.
    fn load(path: &Path) -> Result<Option<Self>> {
        #[derive(Deserialize)]
        struct Marked {
            version: u32,
        }

        // A link whose target is gone is a lost file, not a first start.
        if fs::symlink_metadata(path).is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            return Ok(None);
        }
        let text = read_text(path)?;
        let damaged = || format!("{} is damaged; restore it from a backup", path.display());
        let Marked { version } = serde_json::from_str(&text).with_context(damaged)?;
        ensure!(
            version == Self::VERSION,
            "{} has format version {version}, and this release reads version {}",
            path.display(),
            Self::VERSION
        );
        serde_json::from_str(&text).with_context(damaged).map(Some)
    }

    /// Writes the file as [`write_private`] does.
    fn save(&self, path: &Path) -> Result<()> {
        #[derive(Serialize)]
        struct Marked<'a, T> {
            version: u32,
            #[serde(flatten)]
            content: &'a T,
        }

        let marked = Marked { version: Self::VERSION, content: self };
        let mut json = Zeroizing::new(serde_json::to_vec_pretty(&marked)?);
        json.push(b'\n');
        write_private(path, &json)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Sample {
        key: String,
    }

    impl Stored for Sample {
        const VERSION: u32 = 1;
    }

    #[test]
    fn text_reads_the_same_however_it_was_saved() {
        for saved in ["a = 'é'\nb\n", "a = 'é'\r\nb\r\n", "a = 'é'\rb\r", "\u{feff}a = 'é'\nb\n"]
        {
            let little = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes().to_vec(), little, big] {
                assert_eq!(*decode(&bytes).unwrap(), "a = 'é'\nb\n");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert!(decode(b"a\ncaf\xe9\n").unwrap_err().to_string().contains("line 2"));
    }

    #[test]
    fn a_stored_file_is_private_and_reads_back() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("sample.json");
        assert_eq!(Sample::load(&path).unwrap(), None);
        let sample = Sample { key: "k".into() };
        sample.save(&path).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(Sample::load(&path).unwrap(), Some(sample));
    }

    #[test]
    fn a_damaged_or_newer_file_is_an_error_and_not_an_absence() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("sample.json");
        for (text, cause) in [
            ("", "damaged"),
            (r#"{"version":1}"#, "damaged"),
            (r#"{"version":2,"key":""}"#, "version 2"),
        ] {
            fs::write(&path, text).unwrap();
            assert!(Sample::load(&path).unwrap_err().to_string().contains(cause), "{text}");
        }
    }
}
