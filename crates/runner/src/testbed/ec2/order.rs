//! All the clusters of one invocation: checked and confirmed together, and launched in turn.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use racs_ec2::{Account, LaunchRequest, say};
use racs_plan::Plan;
use racs_plan::ec2::{Budget, Dollars};

use super::{Ec2, preflight, quota, unless_interrupted};
use crate::text::roughly;
use crate::{BadInput, Options, Quote, question};

/// A laptop that is left alone falls asleep in about this time.
const LONG: Duration = Duration::from_secs(15 * 60);

pub struct Order {
    quote: Quote,
    /// The first cluster's. The others are checked again at their turn, which may be hours later.
    first: Option<LaunchRequest>,
    /// By each cluster that has ended.
    pub(super) spent: Vec<Dollars>,
}

impl Order {
    /// Nothing has started, so every failure is [`BadInput`].
    pub async fn place(quote: Quote, options: &Options) -> anyhow::Result<Self> {
        let first = match quote.clusters.is_empty() {
            true => None,
            false => (unless_interrupted(confirm(&quote, options)).await)
                .map_err(|error| BadInput(format!("{error:#}")))?,
        };
        let spent = Vec::new();
        Ok(Self {
            quote,
            first,
            spent,
        })
    }

    /// `plan` has the runs of the next cluster. This removes what it made if it fails or is
    /// interrupted, so it must not be dropped half-way.
    pub async fn launch_next(&mut self, plan: &Plan, options: &Options) -> anyhow::Result<Ec2> {
        let clusters = &self.quote.clusters;
        let next = clusters.get(self.spent.len());
        let next = next.context("this cluster was not confirmed")?;
        let again = async { preflight::check(&Account::open().await?, next, options).await };
        let request = match self.first.take() {
            Some(request) => request,
            None => unless_interrupted(again).await?,
        };
        let limit = next.estimate.settings().max_cost;
        let earlier = (clusters.iter().zip(&self.spent))
            .filter(|(cluster, _)| cluster.estimate.settings().max_cost == limit);
        let earlier = Dollars(earlier.map(|(_, spent)| spent.0).sum());
        let total = Dollars(earlier.0 + next.estimate.total().0);
        (next.estimate.settings().check_cost(total)).map_err(anyhow::Error::msg)?;
        let budget = Budget::after(earlier, next.estimate.clone());
        Ec2::open(plan, request, budget, options).await
    }
}

/// Gives the request of the first cluster.
async fn confirm(quote: &Quote, options: &Options) -> anyhow::Result<Option<LaunchRequest>> {
    say(quote);
    quote.check_limit()?;
    let account = Account::open().await?;
    let (mut requests, mut problems) = (Vec::new(), Vec::new());
    for cluster in &quote.clusters {
        match preflight::check(&account, cluster, options).await {
            Ok(request) => requests.push(request),
            Err(error) => problems.push(format!("{error:#}")),
        }
    }
    problems.dedup();
    ensure!(problems.is_empty(), problems.join("\n"));
    quota::check(quote, &requests).await?;
    if quote.time() > LONG {
        let awake = match cfg!(target_os = "macos") {
            true => "caffeinate -i",
            false => "systemd-inhibit",
        };
        say(format_args!(
            "note: keep this machine awake and online for {}, as with `{awake} racs ...`. If it \
             sleeps, the hosts end themselves. The credentials must last as long.",
            roughly(quote.time())
        ));
    }
    if !options.yes {
        match question::ask(&format!("Spend about {}?", quote.total())).await {
            Some(true) => {}
            Some(false) => bail!("nothing was launched"),
            None => bail!("this costs money, and there is no terminal to ask on; add --yes"),
        }
    }
    Ok(requests.into_iter().next())
}
