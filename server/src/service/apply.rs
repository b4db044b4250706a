//! Apply: making the definitions equal to those of some scripts, and saying what each step keeps, rebuilds and loses.

use std::{collections::HashMap, sync::Arc};

use weir_engine::{ApplyOptions, Body, Catalog, Change, Command, Definition, Deployment};
use weir_proto::v1::{ApplyRequest, ApplyResponse, ApplyStep};

use super::{
    define::{Definer, Scripts, load_table, warnings},
    losses::{Holdings, counted},
};
use crate::{
    backend::{Assessment, Backend},
    connector::{self, REGISTRY},
    error::{Error, Result},
};

/// The changes that the scripts come to.
struct Plan {
    changes: Vec<Change>,
    options: ApplyOptions,
    missing_files: Vec<String>,
    /// The cut-over of each query whose plan changes, by the query's name.
    assessments: HashMap<String, Assessment>,
}

pub(super) async fn apply(definer: Definer<'_>, request: ApplyRequest) -> Result<ApplyResponse> {
    let backend = definer.backend;
    if request.check {
        return backend.resources().workers.run(move || check(&request)).await;
    }
    let request = Arc::new(request);
    let _lock = if request.dry_run { None } else { Some(backend.ddl_lock().lock(&[]).await) };
    let catalog = backend.catalog().await;
    let plan = Plan::new(backend, &catalog, &request).await?;
    if !plan.missing_files.is_empty() {
        return Ok(ApplyResponse { missing_files: plan.missing_files, ..ApplyResponse::default() });
    }
    let holdings = Holdings::before(&plan.changes, backend).await?;
    let steps: Vec<ApplyStep> = plan.changes.iter().filter_map(|change| plan.step(change, &holdings)).collect();
    let applied = !request.dry_run && (request.force || steps.iter().all(|step| step.loses.is_empty()));
    if applied {
        definer.define(&catalog, &plan.changes, &[], false, &holdings).await?;
    }
    Ok(ApplyResponse { steps, applied, missing_files: Vec::new(), warnings: warnings(&plan.changes) })
}

/// Plans the scripts as for a new server, whose files and secrets are not known.
fn check(request: &ApplyRequest) -> Result<ApplyResponse> {
    let Scripts { scripts, variables } = Scripts::new(&request.scripts, &request.variables);
    let mut load = |table: &_| load_table(table, Some(&request.files), &mut Vec::new());
    let (_, commands) = Catalog::new(&REGISTRY, Deployment::SingleServer).plan(&scripts, &variables, &mut load)?;
    let change = |command| if let Command::Change(change) = command { Some(change) } else { None };
    let changes: Vec<Change> = commands.into_iter().filter_map(change).collect();
    connector::check(&changes, None)?;
    Ok(ApplyResponse {
        steps: changes.iter().filter_map(bare_step).collect(),
        warnings: warnings(&changes),
        ..ApplyResponse::default()
    })
}

impl Plan {
    /// Plans with ALTER wherever that can be done. Each query that cannot be cut over is replaced in the next round.
    async fn new(backend: &dyn Backend, catalog: &Catalog, request: &Arc<ApplyRequest>) -> Result<Self> {
        let mut options = ApplyOptions { prune: request.prune, ..ApplyOptions::default() };
        loop {
            let (catalog, request) = (catalog.clone(), Arc::clone(request));
            let environment = backend.resources().environment.clone();
            let plan = move || {
                let Scripts { scripts, variables } = Scripts::new(&request.scripts, &request.variables);
                let mut missing_files = Vec::new();
                let mut load = |table: &_| load_table(table, Some(&request.files), &mut missing_files);
                let changes = catalog.plan_apply(&scripts, &variables, &mut options, &mut load)?;
                connector::check(&changes, Some(&environment))?;
                Ok(Self { changes, options, missing_files, assessments: HashMap::new() })
            };
            let mut plan = backend.resources().workers.run(plan).await?;
            let replaced_before = plan.options.replaced.len();
            for (name, assessment) in backend.assess(&plan.changes).await? {
                match assessment {
                    Ok(assessment) => _ = plan.assessments.insert(name, assessment),
                    // A query that the scripts do not have cannot be replaced, and so comes up again.
                    Err(Error::CannotAlter { reason, .. }) if !plan.options.replaced.contains_key(&name) => {
                        plan.options.replaced.insert(name, reason);
                    }
                    Err(error) => return Err(error),
                }
            }
            if plan.options.replaced.len() == replaced_before {
                return Ok(plan);
            }
            options = plan.options;
        }
    }

    fn step(&self, change: &Change, holdings: &Holdings) -> Option<ApplyStep> {
        let mut step = bare_step(change)?;
        let assessment = self.assessments.get(&step.name);
        match change {
            Change::Alter(alteration) => step.changes.clone_from(&alteration.changes),
            Change::Keep(_) if assessment.is_some() => {
                step.action = "alter".into();
                step.changes.push("follows a change of what it reads".into());
            }
            Change::Replace(_) => {
                let reason = self.options.replaced.get(&step.name);
                step.changes.extend(reason.map(|reason| format!("cannot be altered: {reason}")));
            }
            _ => {}
        }
        if step.action == "alter" {
            step.keeps = kept_by_any_alter(change.subject()?, assessment.is_some());
        }
        if let Some(Assessment { cutover, replayed }) = assessment {
            let rows = counted(*replayed, "retained row").unwrap_or("no rows".into());
            step.keeps.extend(cutover.kept.iter().rev().map(|operator| format!("the state of its {operator}")));
            step.rebuilds.extend(cutover.rebuilt.iter().rev().map(|operator| format!("its {operator}, from {rows}")));
        }
        step.loses = holdings.discarded_by(change);
        step.loses.extend(holdings.hidden_by(change));
        step.loses.extend(holdings.undelivered_by(change));
        Some(step)
    }
}

fn bare_step(change: &Change) -> Option<ApplyStep> {
    let subject = change.subject()?;
    let action = change.action().unwrap_or("none").into();
    Some(ApplyStep { action, kind: subject.kind_name(), name: subject.name().into(), ..ApplyStep::default() })
}

fn kept_by_any_alter(definition: &Definition, has_new_plan: bool) -> Vec<String> {
    let kept = match &definition.body {
        Body::Stream(stream) if stream.options().source.is_some() => vec!["its events", "its positions in its source"],
        Body::Stream(_) => vec!["its events", "its watermark"],
        Body::Query(query) if query.has_state() && !has_new_plan => vec!["its results", "its state"],
        Body::Query(_) => vec!["its results"],
        _ => Vec::new(),
    };
    kept.into_iter().chain(definition.sink().map(|_| "its sink's position")).map(Into::into).collect()
}
