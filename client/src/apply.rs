//! Making a server's definitions equal to those of a script.

use tonic::Code;
use weir_proto::v1::{ApplyRequest, ExecuteRequest};

use crate::{ApplyStep, Client, Error, Result, Script};

/// The options of [`Client::apply`]. All are off by default.
#[derive(Debug, Clone, Default)]
pub struct ApplyOptions(ApplyRequest);

impl ApplyOptions {
    /// Plans the steps, and takes none.
    pub fn dry_run(mut self, dry_run: bool) -> Self {
        self.0.dry_run = dry_run;
        self
    }

    /// Drops the definitions that the script does not have.
    pub fn prune(mut self, prune: bool) -> Self {
        self.0.prune = prune;
        self
    }

    /// Takes the steps even if some lose data.
    pub fn force(mut self, force: bool) -> Self {
        self.0.force = force;
        self
    }

    /// Only parses and plans the script, as for a server without definitions.
    // For weir-cli only; not stable.
    #[doc(hidden)]
    pub fn check(mut self, check: bool) -> Self {
        self.0.check = check;
        self
    }
}

/// What [`Client::apply`] did, or would do.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Plan {
    /// A step for each definition in the script, even an unchanged one, and for each definition that is dropped.
    pub steps: Vec<ApplyStep>,
    /// Whether the steps were taken.
    pub applied: bool,
    /// The server's warnings about the script.
    pub warnings: Vec<String>,
}

impl Plan {
    /// Returns the steps that change something.
    pub fn changes(&self) -> impl Iterator<Item = &ApplyStep> {
        self.steps.iter().filter(|step| step.action != "none")
    }

    /// Returns whether any step discards data, and so needs [`ApplyOptions::force`].
    pub fn loses_data(&self) -> bool {
        self.steps.iter().any(|step| !step.loses.is_empty())
    }
}

impl Client {
    /// Makes the server's definitions equal to the `CREATE` statements of `script`, by `ALTER` wherever that can do it.
    /// The server takes all of the steps or none. If a step would lose data, the call fails with [`Error::NeedsForce`],
    /// unless it is forced or a dry run. The script is not sent again if the connection breaks.
    pub async fn apply(&self, script: impl Into<Script>, options: ApplyOptions) -> Result<Plan> {
        // The request names no namespace, so it would change the shared one.
        if !self.namespace.is_empty() {
            let message = "apply does not work in a private namespace; use execute".into();
            return Err(Error::Status { code: Code::FailedPrecondition, message });
        }
        let ExecuteRequest { scripts, variables, files, .. } = script.into().0;
        let request = ApplyRequest { scripts, variables, files, ..options.0 };
        let apply = || async { Ok(self.api.apply(request.clone()).await?) };
        let response = self.retry.call_while(|error| matches!(error, Error::Connect { .. }), apply).await?;
        if !response.missing_files.is_empty() {
            return Err(Error::MissingFiles(response.missing_files));
        }
        let plan = Plan { steps: response.steps, applied: response.applied, warnings: response.warnings };
        let was_refused = !plan.applied && !request.dry_run && !request.check && plan.loses_data();
        if was_refused { Err(Error::NeedsForce(plan)) } else { Ok(plan) }
    }
}
