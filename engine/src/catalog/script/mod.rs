//! Checking a script's statements, one after the other, against a copy of the catalog.

mod alter;
mod request;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use self::alter::Altered;
use super::{Amendments, Catalog, Change, Command, Definition, Loader, MAX_DEFINITIONS};
use crate::{
    error::{Error, ErrorKind, Result},
    sql::{self, Create, Kind, OptionValue, Script, SqlVersion, Statement, Text, Variables, ast::Ident},
};

pub(super) struct Planner {
    catalog: Catalog,
    commands: Vec<Command>,
    pub(super) mode: Mode,
    /// The definitions that a later statement must change too.
    stale: BTreeMap<String, Stale>,
    /// The names that the scripts of an apply have defined, in lower case.
    declared: BTreeSet<String>,
}

pub(super) enum Mode {
    Execute,
    /// Each CREATE makes its definition so, by any means. The map says which are replaced, and why.
    Apply(BTreeMap<String, String>),
    /// The statement was accepted before, and what it creates has these amendments.
    Restore(Amendments),
}

/// Why a definition cannot stay as it is. Each variant has the title of the definition that it uses.
enum Stale {
    UsesReplaced(String),
    /// The second text says what the definition would lack.
    UsesAltered(String, String),
}

impl Planner {
    pub(super) fn new(catalog: Catalog, mode: Mode) -> Self {
        Self { catalog, commands: Vec::new(), mode, stale: BTreeMap::new(), declared: BTreeSet::new() }
    }

    pub(super) fn finish(self) -> Result<(Catalog, Vec<Command>)> {
        self.check_nothing_is_stale()?;
        Ok((self.catalog, self.commands))
    }

    pub(super) fn add_script(
        &mut self,
        script: Script,
        version: SqlVersion,
        variables: &mut Variables,
        load: &mut Loader,
    ) -> Result<()> {
        sql::for_each_statement(script, version, variables, |statement, text| self.add(statement, text, version, load))
    }

    fn add(&mut self, statement: Statement, text: Text, version: SqlVersion, load: &mut Loader) -> Result<()> {
        let command = match statement {
            Statement::Create(create) => Command::Change(self.create(create, text, version, load)?),
            Statement::Nothing(reason) => Command::Change(Change::Nothing(reason)),
            _ if matches!(self.mode, Mode::Apply(_)) => {
                return Err(Error::invalid("apply takes only CREATE and SET VARIABLE; run this with `weir sql`"));
            }
            Statement::Alter(alter) => Command::Change(self.alter(alter, load)?),
            Statement::Pause { kind, name, is_paused } => Command::Change(self.pause(kind, &name, is_paused)?),
            Statement::Drop { name, if_exists: true, .. } if self.find(&name).is_err() => {
                Command::Change(Change::Nothing(format!("there is no {name}")))
            }
            Statement::Drop { kind, name, .. } => {
                let definition = Arc::clone(self.find_kind(kind, &name, "DROP")?);
                Command::Change(self.drop(definition).map_err(|error| error.at(name.span.start))?)
            }
            Statement::Request(request) => Command::Action(self.action(request, text.shown)?),
        };
        self.commands.push(command);
        Ok(())
    }

    fn find(&self, name: &Ident) -> Result<&Arc<Definition>> {
        let found = self.catalog.get(&name.value).map_err(|error| error.at(name.span.start))?;
        if name.quote_style == Some('"') && found.name() != name.value {
            let message =
                format!("nothing is named {name}: in double quotes, case counts; did you mean {}?", found.name());
            return Err(Error::new(ErrorKind::NotFound, message).at(name.span.start));
        }
        Ok(found)
    }

    fn create(&mut self, create: Create, text: Text, version: SqlVersion, load: &mut Loader) -> Result<Change> {
        let at = create.name.span.start;
        let is_applied = matches!(self.mode, Mode::Apply(_));
        if is_applied && !self.declared.insert(create.name.value.to_lowercase()) {
            return Err(Error::invalid(format!("the scripts define {} twice", create.name)).at(at));
        }
        if let Ok(old) = self.catalog.get(&create.name.value).cloned()
            && is_applied
            && old.kind() != create.body.kind()
        {
            self.discard(&old);
            self.commands.push(Command::Change(Change::Drop(old)));
        }
        let Ok(old) = self.catalog.get(&create.name.value).cloned() else {
            return self.define(create, text, version, load).map(Change::Create);
        };
        let may_alter = is_applied || create.or_alter;
        let must_change = self.stale.contains_key(old.name()) && (may_alter || create.or_replace);
        let must_replace = matches!(&self.mode, Mode::Apply(replaced) if replaced.contains_key(old.name()));
        // A dump hides passwords, and must still be found unchanged.
        let is_same = old.is_made_by(&create, &self.catalog) || (is_applied && text.whole == old.shown_sql);
        if (is_same || (create.if_not_exists && !is_applied)) && !must_change && !must_replace {
            return Ok(Change::Keep(old));
        } else if !(may_alter || create.or_replace) && old.amendments.began_with(&text.whole) {
            // The script of a server runs again at each start, and an ALTER must not keep the server from starting.
            return Ok(Change::Nothing(format!("{} was altered after this statement, and stays so", old.title())));
        } else if old.kind() != create.body.kind() || !(may_alter || create.or_replace) {
            let way_out = match old.kind() == create.body.kind() {
                true => "ALTER changes it, and CREATE OR REPLACE starts it afresh",
                false => "DROP it first",
            };
            let message = format!("{} exists with a different definition; {way_out}", old.title());
            return Err(Error::new(ErrorKind::AlreadyExists, message).at(at));
        }

        if may_alter && !must_replace {
            let has_new_select = create.body.select().is_some()
                && (must_change || sql::parse_create(&old.sql, SqlVersion::V1)?.body.select() != create.body.select());
            let altered = match old.fault() {
                Some(_) => Altered::Impossible("it no longer plans".into()),
                None => self.redefine(&old, create.clone(), text.clone(), has_new_select, load)?,
            };
            match (altered, &mut self.mode) {
                (Altered::Planned(alteration), _) => return Ok(Change::Alter(alteration.into())),
                (Altered::Impossible(reason), Mode::Apply(replaced)) => _ = replaced.insert(old.name().into(), reason),
                (Altered::Impossible(reason), _) => return Err(alter::refusal(&old, &reason).at(at)),
            }
        }
        self.discard(&old);
        self.define(create, text, version, load).map(Change::Replace)
    }

    /// Frees the name of `old` for a new definition. Later statements must replace or drop all that uses it.
    fn discard(&mut self, old: &Definition) {
        self.stale.remove(old.name());
        let users = self.catalog.users(old.name()).into_iter();
        self.stale.extend(users.map(|user| (user, Stale::UsesReplaced(old.title()))));
        self.catalog.remove(old.name());
    }

    /// Adds a definition whose name is free.
    fn define(
        &mut self,
        create: Create,
        text: Text,
        version: SqlVersion,
        load: &mut Loader,
    ) -> Result<Arc<Definition>> {
        if self.catalog.definitions.len() >= MAX_DEFINITIONS {
            let message = format!("there are {MAX_DEFINITIONS} definitions, which is the limit; drop some");
            return Err(Error::new(ErrorKind::Limit, message));
        }
        self.check_secrets(&create)?;
        let amendments =
            if let Mode::Restore(amendments) = &self.mode { amendments.clone() } else { Default::default() };
        let definition = Arc::new(Definition::new(create, text, version, amendments, &self.catalog, load)?);
        self.check_uses(&definition)?;
        self.catalog.definitions.push(Arc::clone(&definition));
        Ok(definition)
    }

    /// Refuses the stars that SHOW CREATE puts in the place of a password.
    fn check_secrets(&self, create: &Create) -> Result<()> {
        let is_hidden = |value: &OptionValue| matches!(value, OptionValue::Constant(value) if value.to_string() == format!("'{}'", sql::HIDDEN));
        let mut properties = create.body.options().iter().filter(|(name, _)| name.value.contains('.'));
        match properties.find(|(_, value)| is_hidden(value)).filter(|_| !matches!(self.mode, Mode::Restore(_))) {
            Some((name, _)) => {
                let way_out = "give the real value, or better SECRET 'name'";
                let message = format!("the option {} has the stars that hide a secret; {way_out}", name.value);
                Err(Error::invalid(message).at(name.span.start))
            }
            None => Ok(()),
        }
    }

    /// Returns whether `name` must yet be replaced, or uses something that must.
    fn uses_replaced(&self, name: &str) -> bool {
        let uses = |definition: &Arc<Definition>| definition.uses.iter().any(|used| self.uses_replaced(used));
        self.stale.values().any(|stale| matches!(stale, Stale::UsesReplaced(_)))
            && (matches!(self.stale.get(name), Some(Stale::UsesReplaced(_))) || self.catalog.get(name).is_ok_and(uses))
    }

    fn check_nothing_is_stale(&self) -> Result<()> {
        let Some(first) = self.stale.values().next() else { return Ok(()) };
        let users = self.stale.iter().filter_map(|(user, stale)| match (stale, first) {
            (Stale::UsesReplaced(used), Stale::UsesReplaced(first)) if used == first => Some(user.clone()),
            (Stale::UsesAltered(used, why), Stale::UsesAltered(first, _)) if used == first => {
                Some(format!("{user} ({why})"))
            }
            _ => None,
        });
        let users = Vec::from_iter(users).join(", ");
        let message = match first {
            Stale::UsesReplaced(used) if matches!(self.mode, Mode::Apply(_)) => format!(
                "{used} must be replaced, but is used by {users}; define them after it in the scripts, or have --prune \
                 drop them"
            ),
            Stale::UsesReplaced(used) => format!(
                "{used} cannot be replaced, as it is used by {users}; ALTER it instead, drop them first, or CREATE OR \
                 REPLACE them right after it in the same script"
            ),
            Stale::UsesAltered(used, _) => format!(
                "{used} cannot be altered so, as these could not go on: {users}; alter or drop them first, or right \
                 after it in the same script"
            ),
        };
        Err(Error::new(ErrorKind::InUse, message))
    }

    /// Returns the definition of `name`, which `statement` has called one of this `kind`.
    fn find_kind(&self, kind: Kind, name: &Ident, statement: &str) -> Result<&Arc<Definition>> {
        let definition = self.find(name)?;
        let actual = definition.kind();
        let message = || match kind == Kind::Sink && definition.sink().is_some() {
            true => format!(
                "the sink of {name} is among that query's options; ALTER QUERY {name} SET (…) changes it, and SET \
                 (connector = NULL) removes it"
            ),
            false => format!("{name} is a {actual}; write {statement} {}", actual.to_string().to_uppercase()),
        };
        if actual == kind { Ok(definition) } else { Err(Error::invalid(message()).at(name.span.start)) }
    }

    fn drop(&mut self, definition: Arc<Definition>) -> Result<Change> {
        let users = self.catalog.users(definition.name());
        if !users.is_empty() {
            let message = format!("{} is used by {}; drop them first", definition.title(), users.join(", "));
            return Err(Error::new(ErrorKind::InUse, message));
        }
        self.stale.remove(definition.name());
        self.catalog.remove(definition.name());
        Ok(Change::Drop(definition))
    }

    /// Drops each definition that the scripts have not declared.
    pub(super) fn prune(&mut self) -> Result<()> {
        for definition in self.catalog.definitions.clone().into_iter().rev() {
            if !self.declared.contains(&definition.name().to_lowercase()) {
                let change = self.drop(definition)?;
                self.commands.push(Command::Change(change));
            }
        }
        Ok(())
    }
}
