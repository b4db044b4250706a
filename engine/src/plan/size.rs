//! Bounds the size of a logical plan, before it is made.
//!
//! DataFusion visits a view or a CTE once for each path to it. A few that each read the previous one twice would
//! therefore take hours to plan, however short their text is.

use std::{collections::HashMap, ops::ControlFlow, sync::Arc};

use datafusion::{common::tree_node::TreeNodeRecursion, logical_expr::LogicalPlan};

use super::{Relation, RelationKind};
use crate::{
    Error, Result,
    sql::{
        as_call,
        ast::{Expr, FunctionArg, FunctionArgExpr, Query, Spanned, TableFactor, Visit, Visitor},
    },
};

const MAX_READS: usize = 10_000;

/// Refuses a `query`, whose names are folded, that reads its sources by too many paths.
pub(super) fn check(query: &Query, relations: &[Arc<Relation>]) -> Result<()> {
    let mut counter = Counter { relations, open: Vec::new(), cte_names: HashMap::new(), reads_of: HashMap::new() };
    query.visit(&mut counter).break_value().map_or(Ok(()), Err)
}

struct Counter<'a> {
    relations: &'a [Arc<Relation>],
    /// The reads so far of each query that is being visited, outermost first.
    open: Vec<usize>,
    cte_names: HashMap<*const Query, String>,
    /// The reads that each name stands for.
    reads_of: HashMap<String, usize>,
}

impl Counter<'_> {
    fn add(&mut self, reads: usize) {
        if let Some(total) = self.open.last_mut() {
            *total += reads;
        }
    }

    fn read(&mut self, name: &str) {
        let of_relation = || match self.relations.iter().find(|relation| relation.name.to_lowercase() == name) {
            Some(relation) if let RelationKind::View(plan) = &relation.kind => leaves(plan),
            _ => 1,
        };
        let reads = *self.reads_of.entry(name.into()).or_insert_with(of_relation);
        self.add(reads);
    }
}

fn leaves(plan: &LogicalPlan) -> usize {
    let mut count = 0;
    // The visit has no step that can fail.
    _ = plan.apply_with_subqueries(|node| {
        count += usize::from(node.inputs().is_empty());
        Ok(TreeNodeRecursion::Continue)
    });
    count
}

/// Returns the relation that a window function with these `arguments` names.
fn windowed(arguments: &[FunctionArg]) -> Option<&str> {
    let data = arguments.iter().find_map(|argument| match argument {
        FunctionArg::Unnamed(value) => Some(value),
        FunctionArg::Named { name, arg, .. } if name.value == "data" => Some(arg),
        _ => None,
    });
    if let FunctionArgExpr::Expr(Expr::Identifier(name)) = data? { Some(&name.value) } else { None }
}

impl Visitor for Counter<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<Error> {
        for cte in query.with.iter().flat_map(|with| &with.cte_tables) {
            self.cte_names.insert(&raw const *cte.query, cte.alias.name.value.clone());
        }
        self.open.push(0);
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<Error> {
        let name = match table {
            TableFactor::Table { args: Some(call), .. } => windowed(&call.args),
            TableFactor::TableFunction { expr, .. } => as_call(expr).and_then(|(_, arguments)| windowed(arguments)),
            TableFactor::Table { name, .. } => {
                name.0.last().and_then(|part| part.as_ident()).map(|it| it.value.as_str())
            }
            _ => None,
        };
        if let Some(name) = name {
            self.read(name);
        }
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &Query) -> ControlFlow<Error> {
        let reads = self.open.pop().unwrap_or(0).max(1);
        if reads > MAX_READS {
            let message = format!(
                "through its views and WITH tables, this SELECT reads its sources more than {MAX_READS} times; make an \
                 inner one a query of its own, and read its results"
            );
            return ControlFlow::Break(Error::invalid(message).at(query.span().start));
        }
        match self.cte_names.get(&std::ptr::from_ref(query)) {
            // A name can mean several things in one statement, and the largest counts.
            Some(name) => _ = self.reads_of.entry(name.clone()).and_modify(|it| *it = reads.max(*it)).or_insert(reads),
            None => self.add(reads),
        }
        ControlFlow::Continue(())
    }
}
