//! Generates the messages and stubs with protox, so that no `protoc` is needed.

use std::{env, error::Error, fs, path::PathBuf};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=weir");
    let mut compiler = protox::Compiler::new(["."])?;
    compiler.include_source_info(true).open_file("weir/v1/weir.proto")?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("weir.v1.bin"), compiler.encode_file_descriptor_set())?;
    tonic_prost_build::configure().bytes(".").compile_fds(compiler.file_descriptor_set())?;
    Ok(())
}
