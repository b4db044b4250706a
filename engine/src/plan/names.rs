//! Names match without regard to case unless they are double-quoted, and results keep the spelling of the query.
//!
//! DataFusion sees names in lower case, and the rest is done here, before and after it. The exception is twins: columns
//! or fields side by side whose names differ in case alone. They keep their spelling.

use std::{
    collections::{HashMap, HashSet},
    ops::ControlFlow,
    sync::Arc,
};

use arrow::datatypes::{DataType, FieldRef, Fields, Schema};

use super::Relation;
use crate::{
    Error, Result, SqlVersion,
    sql::{
        as_call,
        ast::{Expr, Ident, Query, Select, SelectItem, SetExpr, TableAlias, TableFactor, VisitMut, VisitorMut},
    },
};

/// Returns `schema` with the names by which DataFusion knows its columns.
pub(super) fn folded(schema: &Schema) -> Schema {
    let twins = twins(schema.fields().iter().map(|field| field.name().as_str()));
    let fold = |field: &FieldRef| match twins.contains(field.name()) {
        true => field.as_ref().clone(),
        false => field.as_ref().clone().with_name(field.name().to_lowercase()),
    };
    Schema::new(schema.fields().iter().map(fold).collect::<Vec<_>>())
}

/// Returns whether there are twins among the columns of `schema`, or among the fields of one.
pub(crate) fn has_twins(schema: &Schema) -> bool {
    let mut spellings = Spellings::default();
    spellings.add_fields(schema.fields());
    !spellings.twins.is_empty()
}

/// Returns the `names` that differ from another in case alone.
fn twins<'a>(names: impl Iterator<Item = &'a str>) -> HashSet<String> {
    let mut spellings: HashMap<String, HashSet<&str>> = HashMap::new();
    for name in names {
        spellings.entry(name.to_lowercase()).or_default().insert(name);
    }
    spellings.into_values().filter(|alike| alike.len() > 1).flatten().map(String::from).collect()
}

#[derive(Default)]
pub(super) struct Spellings {
    /// The spellings of each name, by the name in lower case. Results use the last spelling.
    known: HashMap<String, Vec<String>>,
    /// The names of relations and their aliases, in lower case.
    tables: HashSet<String>,
    /// The twins among the columns and the fields that the query can see.
    twins: HashSet<String>,
}

impl Spellings {
    pub(super) fn of(&self, folded: &str) -> String {
        let spellings = self.known.get(folded).filter(|_| !self.twins.contains(folded));
        spellings.and_then(|spellings| spellings.last()).map_or(folded, String::as_str).into()
    }

    fn add(&mut self, spelling: &str) {
        self.known.entry(spelling.to_lowercase()).or_default().push(spelling.into());
    }

    fn add_fields(&mut self, fields: &Fields) {
        for field in fields {
            let mut data_type = field.data_type();
            while let DataType::List(item) = data_type {
                data_type = item.data_type();
            }
            if let DataType::Struct(inner) = data_type {
                self.add_fields(inner);
            }
        }
        self.twins.extend(twins(fields.iter().map(|field| field.name().as_str())));
        for field in fields {
            self.add(field.name());
        }
    }

    fn add_table(&mut self, name: &str) {
        self.add(name);
        self.tables.insert(name.to_lowercase());
    }

    fn add_alias(&mut self, alias: &TableAlias) {
        self.add_table(&alias.name.value);
        for column in &alias.columns {
            self.add(&column.name.value);
        }
    }

    /// Returns whether `name`, outside quotes, could mean several twins. A name in lower case means the twin that is
    /// spelled so.
    fn is_in_doubt(&self, name: &str) -> bool {
        let folded = name.to_lowercase();
        !(name == folded && self.twins.contains(name)) && self.twins.iter().any(|twin| twin.to_lowercase() == folded)
    }

    /// Puts the names in `tree` into lower case, after checking those that are double-quoted.
    fn fold(&mut self, tree: &mut impl VisitMut, version: SqlVersion) -> Result<()> {
        if version == SqlVersion::V1 {
            // In the first version a name stands for the first of the fields that it matches.
            self.twins.clear();
        }
        for_each_name(tree, |name| {
            let folded = name.value.to_lowercase();
            if name.quote_style.is_some() && self.twins.contains(&name.value) {
                return Ok(());
            } else if self.is_in_doubt(&name.value) {
                let message = format!("{name} could be any of the names that differ in case alone; put it in quotes");
                return Err(Error::invalid(message).at(name.span.start));
            }
            if name.quote_style == Some('"')
                && self.known.get(&folded).is_some_and(|known| !known.contains(&name.value))
            {
                let message = format!(
                    "nothing is named {name}: in double quotes, case counts; did you mean {}?",
                    self.of(&folded)
                );
                return Err(Error::invalid(message).at(name.span.start));
            }
            name.value = folded;
            Ok(())
        })
    }
}

pub(super) fn fold_query(query: &mut Query, relations: &[Arc<Relation>], version: SqlVersion) -> Result<Spellings> {
    let mut spellings = Spellings::default();
    for_each_name(query, |name| {
        if let Some(relation) =
            relations.iter().find(|relation| relation.name.to_lowercase() == name.value.to_lowercase())
        {
            spellings.add_table(&relation.name);
            spellings.add_fields(relation.columns.fields());
        }
        Ok(())
    })?;
    let columns = name_columns(&mut query.body);
    let _ = query.visit(&mut spellings);
    spellings.fold(query, version)?;
    for column in &columns {
        spellings.add(column);
    }
    Ok(spellings)
}

pub(super) fn fold_expr(expr: &mut Expr, input: &Schema, version: SqlVersion) -> Result<()> {
    let mut spellings = Spellings::default();
    spellings.add_fields(input.fields());
    spellings.fold(expr, version)
}

/// Names each computed column of the result by its SQL, unless it has an alias. Returns the names that the list spells.
fn name_columns(body: &mut SetExpr) -> Vec<String> {
    let name = |item: &mut SelectItem| match item {
        SelectItem::ExprWithAlias { alias: name, .. } | SelectItem::UnnamedExpr(Expr::Identifier(name)) => {
            Some(name.value.clone())
        }
        SelectItem::UnnamedExpr(Expr::CompoundIdentifier(parts)) => parts.last().map(|name| name.value.clone()),
        // The unnesting of a struct yields several columns.
        SelectItem::UnnamedExpr(expr) if as_call(expr).is_none_or(|(function, _)| function != "unnest") => {
            let name = expr.to_string();
            *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: Ident::with_quote('`', &name) };
            Some(name)
        }
        _ => None,
    };
    match body {
        SetExpr::Select(select) => select.projection.iter_mut().filter_map(name).collect(),
        SetExpr::Query(query) => name_columns(&mut query.body),
        SetExpr::SetOperation { left, .. } => name_columns(left),
        _ => Vec::new(),
    }
}

/// Learns the names that a query defines.
impl VisitorMut for Spellings {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        if let Some(with) = &query.with {
            for table in &with.cte_tables {
                self.add_alias(&table.alias);
            }
        }
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        for item in &mut select.projection {
            // DataFusion would name `place.city` `place[city]`.
            if let SelectItem::UnnamedExpr(expr @ Expr::CompoundIdentifier(parts)) = &*item
                && let [.., parent, field] = parts.as_slice()
                && !self.tables.contains(&parent.value.to_lowercase())
            {
                *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: field.clone() };
            }
            if let SelectItem::ExprWithAlias { alias, .. } = item {
                self.add(&alias.value);
            }
        }
        let quoted = select.projection.iter().filter_map(|item| match item {
            SelectItem::ExprWithAlias { alias: name, .. } | SelectItem::UnnamedExpr(Expr::Identifier(name)) => {
                (name.quote_style.is_some() || name.value == name.value.to_lowercase()).then_some(name.value.as_str())
            }
            _ => None,
        });
        self.twins.extend(twins(quoted));
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<()> {
        use TableFactor::{Derived, MatchRecognize, Table, TableFunction, UNNEST};
        if let MatchRecognize { measures, .. } = table {
            for measure in measures.iter() {
                self.add(&measure.alias.value);
            }
        }
        if let Table { alias, .. }
        | Derived { alias, .. }
        | TableFunction { alias, .. }
        | UNNEST { alias, .. }
        | MatchRecognize { alias, .. } = table
            && let Some(alias) = alias
        {
            self.add_alias(alias);
        }
        ControlFlow::Continue(())
    }
}

fn for_each_name(tree: &mut impl VisitMut, visit: impl FnMut(&mut Ident) -> Result<()>) -> Result<()> {
    struct Names<F>(F);
    impl<F: FnMut(&mut Ident) -> Result<()>> VisitorMut for Names<F> {
        type Break = Error;

        fn pre_visit_ident(&mut self, name: &mut Ident) -> ControlFlow<Error> {
            self.0(name).map_or_else(ControlFlow::Break, ControlFlow::Continue)
        }
    }
    tree.visit(&mut Names(visit)).break_value().map_or(Ok(()), Err)
}
