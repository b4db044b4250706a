//! Generates the stored messages, and rebuilds the crate when a file of the embedded console is added.

use std::error::Error;

use protox::prost_reflect::prost_types::field_descriptor_proto::{Label, Type};

const FORMAT_FOLDER: &str = "src/storage/format";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=console");
    println!("cargo::rerun-if-changed={FORMAT_FOLDER}");

    let mut files = protox::compile(["folder.proto", "cluster.proto"], [FORMAT_FOLDER])?;
    // Weir always writes a message field that is not marked `optional`. This label spares each use an `Option`.
    let messages = files.file.iter_mut().flat_map(|file| &mut file.message_type);
    for field in messages.flat_map(|message| &mut message.field) {
        if field.r#type() == Type::Message && field.label() == Label::Optional && !field.proto3_optional() {
            field.set_label(Label::Required);
        }
    }
    prost_build::Config::new()
        .bytes(["."])
        .btree_map(["."])
        .type_attribute(".weir.cluster.SplitId", "#[derive(PartialOrd, Ord)]")
        .type_attribute(".weir.cluster.TaskId", "#[derive(PartialOrd, Ord)]")
        .compile_fds(files)?;
    Ok(())
}
