//! Planning ALTER, PAUSE and RESUME. All that uses an altered definition is planned again, to see whether it can go on.

use std::sync::Arc;

use super::{Planner, Stale};
use crate::{
    Error, ErrorKind, Result, SqlVersion,
    catalog::{Alteration, Amendments, Body, Change, Definition, Loader, differences},
    sql::{self, Alter, Create, Kind, Text, ast::Ident},
};

/// The outcome of planning a definition's new form.
pub(super) enum Altered {
    Planned(Alteration),
    /// Only a replacement can make the change, for this reason.
    Impossible(String),
}

impl Planner {
    pub(super) fn alter(&mut self, alter: Alter, load: &mut Loader) -> Result<Change> {
        let old = Arc::clone(self.find_planned(alter.kind, &alter.name, "ALTER")?);
        let at = alter.name.span.start;
        let keep_state = alter.keep_state;
        let has_select = alter.has_select();
        if matches!(old.body, Body::Table(_)) {
            return Err(refusal(&old, differences::STATIC_ROWS).at(at));
        }
        let dropped_column = alter.dropped_column().cloned();
        let (create, text) =
            alter.applied_to(&old.sql, if has_select { SqlVersion::CURRENT } else { old.sql_version })?;
        let explain = |error: Error| match &dropped_column {
            Some(column) => refusal(&old, &format!("without {column}, {}", error.message())).at(column.span.start),
            None => error,
        };
        match self.redefine(&old, create, text, has_select, load).map_err(explain)? {
            Altered::Planned(alteration) => {
                Ok(Change::Alter(Alteration { keep_state: keep_state || alteration.keep_state, ..alteration }.into()))
            }
            Altered::Impossible(reason) => Err(refusal(&old, &reason).at(at)),
        }
    }

    /// Plans `create` as the new form of `old`. Unless it `has_new_select`, the SELECT keeps its meaning.
    pub(super) fn redefine(
        &mut self,
        old: &Arc<Definition>,
        create: Create,
        text: Text,
        has_new_select: bool,
        load: &mut Loader,
    ) -> Result<Altered> {
        if let Some(Stale::UsesReplaced(replaced)) = self.stale.get(old.name()) {
            return Ok(Altered::Impossible(format!("it uses {replaced}, which this script replaces")));
        }
        self.check_secrets(&create)?;
        let mut amendments = old.amendments.clone();
        let mut version = old.sql_version;
        if has_new_select {
            amendments.pinned_columns.clear();
            version = SqlVersion::CURRENT;
        }
        let syntax = [&old.sql, &text.whole].map(|sql| sql::parse_create(sql, SqlVersion::V1));
        let name = Ident { value: old.name().into(), ..create.name };
        let mut new = Definition::new(Create { name, ..create }, text, version, amendments, &self.catalog, load)?;
        if let Some(reason) = differences::obstacle(old, &new, self.catalog.connectors) {
            return Ok(Altered::Impossible(reason));
        }
        self.check_uses(&new)?;
        new.follow(old);
        let [before, after] = syntax;
        let changes = differences::describe([&before?.body, &after?.body], [old, &new]);

        let new = Arc::new(new);
        self.stale.remove(old.name());
        self.catalog.swap(&new);
        let dependents = self.replan_dependents(old, &new);
        // A new `state_ttl` can change the plan, but options never cost a query its state.
        let start = |definition: &Definition| definition.query().map(|query| query.options().settings.start);
        let keep_state = !has_new_select && start(old).is_some() && start(old) == start(&new);
        Ok(Altered::Planned(Alteration { action: "alter", old: Arc::clone(old), new, dependents, keep_state, changes }))
    }

    /// Refuses a definition that would read itself, or something that the script has yet to replace.
    pub(super) fn check_uses(&self, new: &Definition) -> Result<()> {
        let dependents = self.catalog.dependents(new.name());
        let is_circular = |used: &String| used == new.name() || dependents.iter().any(|other| other.name() == used);
        let message = match new.uses.iter().find(|&used| is_circular(used) || self.uses_replaced(used)) {
            Some(used) if self.uses_replaced(used) => {
                format!("{used} uses something that this script replaces; replace it first")
            }
            Some(used) if used == new.name() => format!("{used} cannot read itself"),
            Some(used) => format!("{} cannot read {used}, which reads it", new.name()),
            None => return Ok(()),
        };
        Err(Error::new(ErrorKind::InUse, message))
    }

    /// Returns both forms of all that depends on a definition which has gone from `old` to `new`. What cannot go on
    /// becomes stale, and must be changed by a later statement.
    fn replan_dependents(
        &mut self,
        old: &Arc<Definition>,
        new: &Arc<Definition>,
    ) -> Vec<(Arc<Definition>, Arc<Definition>)> {
        let mut changed = vec![(Arc::clone(old), Arc::clone(new))];
        for dependent in self.catalog.dependents(new.name()) {
            if self.uses_replaced(dependent.name()) {
                continue;
            }
            match self.replan(&dependent, &changed) {
                Ok(replanned) => {
                    self.stale.remove(dependent.name());
                    self.catalog.swap(&replanned);
                    changed.push((dependent, replanned));
                }
                Err(why) => _ = self.stale.insert(dependent.name().into(), Stale::UsesAltered(new.title(), why)),
            }
        }
        changed.split_off(1)
    }

    /// Plans `old` again, after the definitions in `changed` have each gone from their first form to their second.
    fn replan(
        &self,
        old: &Definition,
        changed: &[(Arc<Definition>, Arc<Definition>)],
    ) -> Result<Arc<Definition>, String> {
        let mut amendments = old.amendments.clone();
        for (before, after) in changed {
            if let Some(missing) = differences::missing_input(old, after) {
                return Err(missing);
            } else if old.kind() != Kind::Sink && old.uses.iter().any(|used| used == after.name()) {
                amendments.pin(&before.relation, &after.relation);
            }
        }
        let new = old.planned_again(amendments, &self.catalog).map_err(|error| error.message().to_owned())?;
        let is_lost = |name: &&String| old.kind() != Kind::Sink && new.columns().index_of(name).is_err();
        match old.columns().fields().iter().map(|field| field.name()).find(is_lost) {
            Some(name) => Err(format!("it has the column {name}")),
            None => Ok(new.into()),
        }
    }

    pub(super) fn pause(&mut self, kind: Kind, name: &Ident, is_paused: bool) -> Result<Change> {
        let action = if is_paused { "pause" } else { "resume" };
        let old = Arc::clone(self.find_planned(kind, name, &action.to_uppercase())?);
        if matches!(old.body, Body::View(_) | Body::Table(_)) {
            let message = format!("the {} does not run on its own; {action} the queries that read it", old.title());
            return Err(Error::invalid(message).at(name.span.start));
        } else if old.amendments.is_paused == is_paused {
            let state = if is_paused { "already" } else { "not" };
            return Ok(Change::Nothing(format!("{} is {state} paused", old.title())));
        }
        let amendments = Amendments { is_paused, ..old.amendments.clone() };
        let new = Arc::new(Definition { amendments, ..Definition::clone(&old) });
        self.catalog.swap(&new);
        let alteration =
            Alteration { action, old, new, dependents: Vec::new(), keep_state: false, changes: Vec::new() };
        Ok(Change::Alter(alteration.into()))
    }

    fn find_planned(&self, kind: Kind, name: &Ident, statement: &str) -> Result<&Arc<Definition>> {
        let definition = self.find_kind(kind, name, statement)?;
        definition.fault().map_or(Ok(definition), |fault| Err(Error::invalid(fault).at(name.span.start)))
    }
}

pub(super) fn refusal(old: &Definition, reason: &str) -> Error {
    let message = format!("the {} cannot be altered so: {reason}; CREATE OR REPLACE starts it afresh", old.title());
    Error::new(ErrorKind::InUse, message)
}
