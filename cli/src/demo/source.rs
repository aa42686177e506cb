//! What the demo sends.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::fs::File;
use tokio::io::AsyncReadExt;
use tokio::time::{Interval, interval};

const FPS: u32 = 60;
/// One of these a second, and the rest of the other size, make about 20 Mbit/s.
const KEYFRAME: usize = 200_000;
const FRAME: usize = 40_000;
const BLOCK: u64 = 256 << 10;

pub(super) enum Source {
    Video { frames: u32, sent: u32, clock: Option<Interval> },
    File { path: PathBuf, file: File },
}

impl Source {
    pub(super) fn video(seconds: u32) -> Self {
        Self::Video { frames: seconds * FPS, sent: 0, clock: None }
    }

    pub(super) async fn file(path: &Path) -> Result<Self> {
        let file =
            File::open(path).await.with_context(|| format!("cannot open {}", path.display()))?;
        ensure!(!file.metadata().await?.is_dir(), "{} is a folder, not a file", path.display());
        Ok(Self::File { path: path.to_owned(), file })
    }

    /// The next frame when it is due, or the next block. It is empty at the end.
    pub(super) async fn next(&mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        match self {
            Self::Video { frames, sent, clock } if *sent < *frames => {
                bytes.resize(if sent.is_multiple_of(FPS) { KEYFRAME } else { FRAME }, 0);
                fastrand::fill(&mut bytes);
                clock.get_or_insert_with(|| interval(Duration::from_secs(1) / FPS)).tick().await;
                *sent += 1;
            }
            Self::Video { .. } => {}
            Self::File { path, file } => {
                bytes.reserve(BLOCK as usize);
                file.take(BLOCK)
                    .read_to_end(&mut bytes)
                    .await
                    .with_context(|| format!("cannot read {}", path.display()))?;
            }
        }
        Ok(bytes)
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Video { frames, .. } => write!(f, "{} s of {FPS} fps video", frames / FPS),
            Self::File { path, .. } => path.display().fmt(f),
        }
    }
}
