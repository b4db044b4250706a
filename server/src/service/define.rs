//! What Execute and Apply share: reading a request's scripts, and running one DDL transaction.

use std::collections::HashMap;

use arrow::array::RecordBatch;
use bytes::Bytes;
use tokio::sync::watch;
use weir_engine::{Catalog, Change, Script, Stream};
use weir_proto::v1;

use super::{Role, losses::Holdings, select::Selects};
use crate::{
    backend::{Backend, Ddl},
    error::Result,
    runtime::admission,
};

/// The SQL of a request, and what comes with it.
pub(super) struct Scripts<'a> {
    pub(super) scripts: Vec<Script<'a>>,
    pub(super) variables: Vec<(&'a str, &'a str)>,
}

impl<'a> Scripts<'a> {
    pub(super) fn new(scripts: &'a [v1::Script], variables: &'a HashMap<String, String>) -> Self {
        Self {
            scripts: scripts.iter().map(|script| Script { name: &script.name, sql: &script.sql }).collect(),
            variables: variables.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect(),
        }
    }
}

/// Reads a static table from `files`. If its file is not among them, the table is empty, and its path is `missing`.
pub(super) fn load_table(
    table: &Stream,
    files: Option<&HashMap<String, Bytes>>,
    missing: &mut Vec<String>,
) -> Result<RecordBatch, String> {
    let path = table.options().path.clone().unwrap_or_default();
    let file = files.and_then(|files| files.get(&path)).cloned();
    if file.is_none() {
        missing.push(path.clone());
    }
    admission::table(table, file.unwrap_or_default()).map_err(|error| format!("cannot read {path}: {error}"))
}

/// Returns what is valid in the statements behind `changes`, but is unlikely to be meant.
pub(super) fn warnings(changes: &[Change]) -> Vec<String> {
    let is_written = |change: &&Change| matches!(change.action(), Some("create" | "replace" | "alter"));
    let mut warnings = Vec::new();
    for definition in changes.iter().filter(is_written).filter_map(Change::subject) {
        warnings.extend(definition.warnings.iter().map(|warning| format!("{}: {warning}", definition.title())));
    }
    warnings
}

/// Whoever changes definitions.
pub(super) struct Definer<'a> {
    pub(super) backend: &'a dyn Backend,
    pub(super) selects: &'a Selects,
    pub(super) role: Role,
    /// This channel closes when the client goes.
    pub(super) departure: watch::Receiver<()>,
}

impl Definer<'_> {
    /// Makes `changes`, which were planned against `base`, and returns a message for each. For `later` and
    /// `follows_others`, see [`Ddl`]. The caller must hold the DDL lock.
    pub(super) async fn define(
        mut self,
        base: &Catalog,
        changes: &[Change],
        later: &[&Change],
        follows_others: bool,
        holdings: &Holdings,
    ) -> Result<Vec<String>> {
        let notes = holdings.notes(changes);
        let is_cancelled = &watch::Sender::default();
        let role = self.role.name();
        let ddl = Ddl { base, changes, notes: &notes, later, follows_others, role, is_cancelled };

        // An ALTER can take long, so it is listed for CANCEL. Its text is left out, as it may have a password.
        let altered = changes.iter().filter(|change| change.action() == Some("alter")).filter_map(Change::subject);
        let titles = Vec::from_iter(altered.map(|subject| format!("ALTER {}", subject.title())));
        let listed = (!titles.is_empty()).then(|| self.selects.list(self.backend, &titles.join("; "), "altering"));
        let listed = listed.and_then(Result::ok);
        let watch_for_cancellation = async {
            if let Some(listed) = &listed {
                // Once a script has changed something, its client may count on the rest.
                tokio::select! { () = listed.cancelled() => {}, _ = self.departure.changed(), if !follows_others => {} }
                is_cancelled.send_replace(true);
            }
            std::future::pending().await
        };
        let messages = tokio::select! { messages = self.backend.define(ddl) => messages?, never = watch_for_cancellation => never };
        if !self.backend.resources().is_private {
            for message in &messages {
                tracing::info!(role, "{message}");
            }
        }
        Ok(messages)
    }
}
