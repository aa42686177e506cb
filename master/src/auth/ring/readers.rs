//! Who may read another user's ring.
//!
//! Anyone can give a share, so a guest's ring is shown only once the guest has asked for one of the
//! owner's hosts. Until then the owner learns where it stands, which is enough to pin it.

use sqlx::{AnyConnection, Result, query};
use wavry_protocol::UserId;

use crate::base::db::{Columns, Db, Tx};

/// The user of that name, if `reader` has a share with them either way, and whether `reader` may
/// read their whole ring.
pub(super) async fn partner(
    db: &mut AnyConnection,
    reader: UserId,
    username: &str,
) -> Result<Option<(UserId, bool)>> {
    let row = query(
        "SELECT id, (SELECT COUNT(*) FROM shares WHERE owner = users.id AND grantee = $2)
             + (SELECT COUNT(*) FROM ring_readers WHERE user_id = users.id AND reader = $2) AS shown
         FROM users WHERE username_key = $1 AND EXISTS (SELECT owner FROM shares
             WHERE (owner = $2 AND grantee = users.id) OR (owner = users.id AND grantee = $2))",
    );
    let row = row.bind(username.to_lowercase()).bind(reader.to_string()).fetch_optional(db).await?;
    row.map(|row| Ok((row.parse("id")?, row.count("shown")? > 0))).transpose()
}

pub(crate) async fn show(tx: &mut Tx, user: UserId, reader: UserId) -> Result<()> {
    // Either account may have been deleted a moment ago.
    let insert = query(
        "INSERT INTO ring_readers (user_id, reader)
         SELECT one.id, other.id FROM users one, users other WHERE one.id = $1 AND other.id = $2
         ON CONFLICT DO NOTHING",
    );
    insert.bind(user.to_string()).bind(reader.to_string()).execute(&mut **tx).await.map(drop)
}

/// As [`show`], taking the write lock only the first time.
pub(crate) async fn show_once(db: &Db, user: UserId, reader: UserId) -> Result<()> {
    let row = query("SELECT reader FROM ring_readers WHERE user_id = $1 AND reader = $2");
    let row = row.bind(user.to_string()).bind(reader.to_string());
    if row.fetch_optional(&mut *db.read().await?).await?.is_some() {
        return Ok(());
    }
    let mut tx = db.write().await?;
    show(&mut tx, user, reader).await?;
    tx.commit().await
}

pub(crate) async fn hide(tx: &mut Tx, user: UserId, reader: UserId) -> Result<()> {
    let delete = query("DELETE FROM ring_readers WHERE user_id = $1 AND reader = $2");
    delete.bind(user.to_string()).bind(reader.to_string()).execute(&mut **tx).await.map(drop)
}
