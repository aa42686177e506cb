//! The protocol crate against its specification, public vectors and models.
#![cfg(test)]

mod documents;
mod lease;
mod properties;
mod ring;
mod signing;
mod vectors;
mod wire;
