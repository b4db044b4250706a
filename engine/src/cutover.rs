//! How a new plan takes over from an old one: which operators keep their state, and how much input the others need.
//!
//! An operator keeps its state if it, and all below it, computes what an operator of the old plan did. One that has
//! changed is rebuilt by a replay, and so is all below it, since it needs their past output.

use crate::{
    Deployment, DistributedPlan, Error, ErrorKind, History, OperatorState, Pipeline, Result,
    pipeline::{OperatorId, Plan, Signature},
};

/// The way from the plan of a running query to that of its ALTER.
#[derive(Clone)]
pub struct Cutover {
    /// The new position and the old one of each operator whose state is kept.
    moves: Vec<(usize, usize)>,
    /// The input that the new plan must replay, if any.
    pub history: Option<History>,
    /// The kinds of the operators that keep their state.
    pub kept: Vec<&'static str>,
    /// The kinds of the operators that are rebuilt.
    pub rebuilt: Vec<&'static str>,
    /// Whether all operators could keep their state if the user asked for it.
    pub can_keep_state: bool,
}

/// The state that one task of the new plan takes over.
pub struct KeptState(Vec<(OperatorId, OperatorState)>);

impl Cutover {
    /// With `keep_state`, an operator keeps any state of the right shape, whatever filters and expressions fed it.
    pub(crate) fn new(old: &Plan, new: &Plan, keep_state: bool, deployment: Deployment) -> Result<Self> {
        let distributed = [old, new].map(|plan| DistributedPlan::new(plan, deployment));
        let plan_with = |is_exact| Matcher { old, new, distributed: &distributed, deployment, is_exact }.cutover();
        let by_shape = plan_with(false);
        let can_keep_state = by_shape.rebuilt.is_empty();
        if keep_state && !can_keep_state {
            let operators = by_shape.rebuilt.join(" and ");
            let why = "its windows, keys, aggregates, types or sources have changed";
            return Err(Error::new(ErrorKind::InUse, format!("the state does not fit the new {operators}: {why}")));
        }
        Ok(Self { can_keep_state, ..if keep_state { by_shape } else { plan_with(true) } })
    }

    /// Copies the state that is kept out of tasks of the old plan.
    pub fn export<'a>(&self, old_tasks: impl IntoIterator<Item = &'a mut Pipeline>) -> Result<KeptState> {
        let new_id = |id: OperatorId| {
            self.moves.iter().find(|&&(_, old)| old == id.position()).map(|&(new, _)| id.moved_to(new))
        };
        let mut states = Vec::new();
        for task in old_tasks {
            states.extend(task.export_some(new_id)?);
        }
        Ok(KeptState(states))
    }
}

impl KeptState {
    /// Gives the operators of a new task their state. The task must have read exactly as far as the old ones had.
    pub fn move_into(&self, task: &mut Pipeline) -> Result<()> {
        task.replace_some(&self.0)
    }
}

struct Matcher<'a> {
    old: &'a Plan,
    new: &'a Plan,
    /// The distributed forms of the old plan and the new one.
    distributed: &'a [DistributedPlan; 2],
    deployment: Deployment,
    /// Whether operators must compute the same, and not only have states of the same shape.
    is_exact: bool,
}

impl Matcher<'_> {
    /// Decides on each new operator after all that read it. Below one that is rebuilt, none may keep its state.
    fn cutover(&self) -> Cutover {
        let mut cutover =
            Cutover { moves: Vec::new(), history: None, kept: Vec::new(), rebuilt: Vec::new(), can_keep_state: false };
        let mut may_keep = vec![true; self.new.signatures.len()];
        for (position, signature) in self.new.signatures.iter().enumerate().rev() {
            let inputs_may_keep = self.decide(position, may_keep[position], &mut cutover);
            for &input in &signature.inputs {
                may_keep[input] &= inputs_may_keep;
            }
        }
        cutover
    }

    /// Decides on the new operator at `position`, and returns whether it lets its inputs keep their state.
    fn decide(&self, position: usize, may_keep: bool, cutover: &mut Cutover) -> bool {
        let Signature { name, history, inputs, .. } = &self.new.signatures[position];
        let is_free = |old: &usize| cutover.moves.iter().all(|(_, taken)| taken != old);
        let twin =
            (0..self.old.signatures.len()).rev().filter(is_free).find(|&old| may_keep && self.is_twin(position, old));
        match (history, twin) {
            (Some(_), Some(old)) => {
                cutover.moves.push((position, old));
                cutover.kept.push(name);
            }
            (Some(history), None) => {
                cutover.history = Some(cutover.history.map_or(*history, |so_far| so_far.plus(*history)));
                cutover.rebuilt.push(name);
                return false;
            }
            // A union has no state but the watermarks of its inputs, which a replay finds too.
            (None, Some(old)) if inputs.len() > 1 => cutover.moves.push((position, old)),
            (None, _) => {}
        }
        may_keep
    }

    fn is_twin(&self, new: usize, old: usize) -> bool {
        let [old_plan, new_plan] = self.distributed;
        let [own, other] = [&self.new.signatures[new], &self.old.signatures[old]];
        // The arrivals in a state are numbered by the query's sources.
        own.text == other.text
            && (own.origin == other.origin || !self.is_exact)
            && (&self.new.sources, &self.new.numbering) == (&self.old.sources, &self.old.numbering)
            && (self.deployment == Deployment::SingleServer || new_plan.placement(new) == old_plan.placement(old))
    }
}
