//! The `weir.v1` API. `weir/v1/weir.proto` is its reference.

mod api;

// These are only for use between the server and a client in the same process.
#[doc(hidden)]
pub use api::{Api, Messages};

/// The generated messages, client and server.
pub mod v1 {
    tonic::include_proto!("weir.v1");
}

/// The encoded descriptors of `weir.v1`, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("weir.v1");
