//! Letting other users reach this account's hosts, and finding theirs.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use wavry_protocol::api::{EndShare, NewShare, ReachableHost, RingMark, Share};

use crate::trust::Expected;
use crate::{Client, Error, RingId};

/// Of 1,000 items each.
const MAX_PAGES: usize = 50;
/// Guests whose rings are read for one listing, which keeps it within the allowance for reads.
const MAX_REFRESHED: usize = 100;

#[derive(Deserialize)]
struct Page<T> {
    items: Vec<T>,
    next_cursor: Option<String>,
}

impl Client {
    /// The hosts that [`Client::connect`] may ask for, online or not: the account's own, then
    /// those shared with it, up to 50,000.
    pub async fn hosts(&self) -> Result<Vec<ReachableHost>, Error> {
        self.list("/v1/hosts").await
    }

    /// Lets `username` reach the account's host called `host`, as `owner/host`. The first share
    /// with a user pins the ring that the master serves for them.
    pub async fn share(&self, host: &str, username: &str) -> Result<Share, Error> {
        self.share_if(host, username, None).await
    }

    /// As [`Client::share`], but only if the user's ring is `ring`, which they have told you.
    /// That replaces any other that was pinned for them. An id fits every fork of a ring, so
    /// prefer [`Client::share_with_mark`].
    pub async fn share_with_ring(
        &self,
        host: &str,
        username: &str,
        ring: RingId,
    ) -> Result<Share, Error> {
        self.share_if(host, username, Some(Expected::Id(ring))).await
    }

    /// As [`Client::share_with_ring`], but only if the user's ring has passed through `mark`.
    pub async fn share_with_mark(
        &self,
        host: &str,
        username: &str,
        mark: RingMark,
    ) -> Result<Share, Error> {
        self.share_if(host, username, Some(Expected::Mark(mark))).await
    }

    /// As [`Client::accept_ring`], for the ring of a user with whom the account has a share. All of
    /// the account's devices follow.
    pub async fn accept_ring_of(&self, username: &str, ring: RingId) -> Result<(), Error> {
        self.account.repin(username, Expected::Id(ring)).await
    }

    /// As [`Client::accept_ring_of`], but only a ring that has passed through `mark`.
    pub async fn accept_mark_of(&self, username: &str, mark: RingMark) -> Result<(), Error> {
        self.account.repin(username, Expected::Mark(mark)).await
    }

    /// The ring that the account has pinned for another user, without asking the master.
    pub async fn pinned_ring_of(&self, username: &str) -> Result<Option<RingId>, Error> {
        Ok(self.pinned_mark_of(username).await?.map(|mark| mark.ring_id))
    }

    /// The furthest that this device knows that ring to have come, without asking the master.
    pub async fn pinned_mark_of(&self, username: &str) -> Result<Option<RingMark>, Error> {
        Ok(self.account.marks_of([username]).await?.pop().flatten())
    }

    /// [`Client::pinned_mark_of`] each user whom the account's hosts would admit, by username in
    /// lower case. The first 100 are brought up to date, where the master serves their rings.
    pub async fn guest_marks(&self) -> Result<BTreeMap<String, RingMark>, Error> {
        let guests: BTreeSet<_> =
            self.account.vault_shares().await?.into_iter().map(|(_, guest)| guest).collect();
        for guest in guests.iter().take(MAX_REFRESHED) {
            // The mark that a false ring leaves standing is what the owner needs to see.
            let _ = self.account.refresh_ring_of(guest).await;
        }
        let marks = self.account.marks_of(guests.iter().map(String::as_str)).await?;
        Ok(guests.into_iter().zip(marks).filter_map(|(guest, mark)| Some((guest, mark?))).collect())
    }

    /// The shares that the account has given.
    pub async fn shares(&self) -> Result<Vec<Share>, Error> {
        self.list("/v1/shares").await
    }

    /// The hosts and usernames that the account's hosts would admit although [`Client::shares`]
    /// does not list them: shares that a guest gave up, or that a stolen device hid.
    pub async fn unlisted_shares(&self) -> Result<Vec<(String, String)>, Error> {
        let (listed, mut shares) = (self.shares().await?, self.account.vault_shares().await?);
        let key = |it: &Share| (bare(&it.host).to_lowercase(), it.username.to_lowercase());
        let listed: HashSet<_> = listed.iter().map(key).collect();
        shares.retain(|share| !listed.contains(share));
        Ok(shares)
    }

    /// Takes a share back, and ends that user's sessions with that host.
    pub async fn withdraw_share(&self, host: &str, username: &str) -> Result<(), Error> {
        // The master first, since that ends the streams. Its word alone would not keep the user out.
        let ended = self.end_share(host, Some(username)).await;
        match (self.account.forget_share(bare(host), username).await?, ended) {
            (true, Err(error)) if error.code() == Some("unknown_share") => Ok(()),
            (_, ended) => ended,
        }
    }

    /// Gives up access to another user's host, named as `owner/host`.
    pub async fn drop_share(&self, host: &str) -> Result<(), Error> {
        self.end_share(host, None).await
    }

    async fn share_if(
        &self,
        host: &str,
        username: &str,
        ring: Option<Expected>,
    ) -> Result<Share, Error> {
        let request = NewShare { host: host.to_owned(), username: username.to_owned() };
        // Only then will the master say where the user's ring stands.
        let share = self.call(|link| link.post("/v1/shares").json(&request)).await?;
        let noted = self.account.note_share(bare(host), username, ring).await;
        if noted.is_err() && !self.account.has_share(bare(host), username).await? {
            let _ = self.end_share(host, Some(username)).await;
        }
        noted.map(|()| share)
    }

    async fn end_share(&self, host: &str, username: Option<&str>) -> Result<(), Error> {
        let request = EndShare { host: host.to_owned(), username: username.map(Into::into) };
        self.post_or_delete(["/v1/shares/withdraw", "/v1/shares"], &request).await
    }

    async fn list<T: DeserializeOwned>(&self, path: &str) -> Result<Vec<T>, Error> {
        let (mut items, mut cursor) = (Vec::new(), String::new());
        for _ in 0..MAX_PAGES {
            let path = format!("{path}?limit=1000&cursor={cursor}");
            let page: Page<T> = self.call(|link| link.get(&path)).await?;
            items.extend(page.items);
            let Some(next) = page.next_cursor else { break };
            cursor = next;
        }
        Ok(items)
    }
}

/// An owner may name a host as its guests do.
fn bare(host: &str) -> &str {
    host.split_once('/').map_or(host, |(_, name)| name)
}
