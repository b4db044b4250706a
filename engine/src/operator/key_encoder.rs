//! Keys in Arrow's row format, by which a cluster routes rows, a static table is indexed, and sessions are stored.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, BinaryArray},
    datatypes::DataType,
    row::{RowConverter, Rows, SortField},
};

use crate::{Result, floats};

/// The values of a key, in a form that compares and hashes as bytes.
pub(super) type EncodedKey = Arc<[u8]>;

pub(super) struct KeyEncoder(RowConverter);

impl KeyEncoder {
    pub(super) fn new(types: &[DataType]) -> Result<Self> {
        Ok(Self(RowConverter::new(types.iter().cloned().map(SortField::new).collect())?))
    }

    pub(super) fn encode(&self, columns: &[ArrayRef]) -> Result<EncodedKeys> {
        let columns: Vec<ArrayRef> = columns.iter().map(floats::as_key).collect();
        Ok(EncodedKeys((!columns.is_empty()).then(|| self.0.convert_columns(&columns)).transpose()?))
    }

    /// Reverses [`Self::encode`].
    pub(super) fn decode(&self, keys: &BinaryArray) -> Result<Vec<ArrayRef>> {
        let parser = self.0.parser();
        Ok(self.0.convert_rows(keys.iter().flatten().map(|key| parser.parse(key)))?)
    }
}

/// The key of each row of a batch. Without key columns, all rows have the same, empty key.
pub(super) struct EncodedKeys(Option<Rows>);

impl EncodedKeys {
    pub(super) fn of(&self, row: usize) -> &[u8] {
        self.0.as_ref().map_or(&[], |keys| keys.row(row).data())
    }
}
