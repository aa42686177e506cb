//! A value that can be replaced while it is borrowed.

use std::ops::Deref;
use std::sync::OnceLock;

/// Derefs to the value that was put in last. Earlier ones stay, since they may still be borrowed,
/// as by [`Client::master`](crate::Client::master).
pub(crate) struct Latest<T> {
    value: T,
    next: OnceLock<Box<Self>>,
}

impl<T> Latest<T> {
    pub(super) fn new(value: T) -> Self {
        Self { value, next: OnceLock::new() }
    }

    /// Callers take turns; of two at once, one value would be lost.
    pub(super) fn replace(&self, value: T) {
        self.last().next.get_or_init(|| Box::new(Self::new(value)));
    }

    pub(super) fn replacements(&self) -> usize {
        self.later().count()
    }

    fn last(&self) -> &Self {
        self.later().last().unwrap_or(self)
    }

    fn later(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(self.next.get(), |it| it.next.get()).map(Box::as_ref)
    }
}

impl<T> Deref for Latest<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.last().value
    }
}
