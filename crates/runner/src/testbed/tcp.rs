//! Holds the TCP that is in force against what a run asks for, and describes it for the results.

use anyhow::bail;
use racs_agent::protocol::{Answer, Request};
use racs_network::MAX_BUFFER;
use racs_plan::{Network, Transport};
use racs_results::{Observed, TcpRecord};

use super::agent::Agent;

/// What a run measured, and what carried its messages.
pub type Measured = (Observed, racs_results::NetworkRecord);

/// What is in force on the agent's host, or in its namespaces.
pub fn read(agent: &Agent) -> impl Future<Output = anyhow::Result<TcpRecord>> + use<> {
    let call = agent.call(Request::Tcp);
    async {
        match call.await?.answer {
            Answer::Tcp(tcp) => Ok(tcp),
            _ => bail!("the agent did not tell its TCP settings"),
        }
    }
}

/// Fails, with the remedy, unless all that the file itself asks for is in force.
pub fn check(network: Network, found: &TcpRecord) -> anyhow::Result<()> {
    let mut problems = Vec::new();
    if let Some(wanted) = network.congestion_control.map(|algorithm| algorithm.name())
        && network.requires_congestion_control
        && found.congestion_control.as_deref() != Some(wanted)
    {
        let found = found.congestion_control.as_deref().unwrap_or("unknown");
        problems.push(match network.namespaces {
            true => format!(
                "this kernel does not offer the congestion control `{wanted}`; load it with `sudo \
                 modprobe tcp_{wanted}`, or choose another `network.congestion_control`"
            ),
            false => format!(
                "its congestion control is {found}, and not {wanted}; run `sudo sysctl -w \
                 net.ipv4.tcp_congestion_control={wanted}` there, or remove \
                 `network.congestion_control`"
            ),
        });
    }
    if let Some(wanted) = network.slow_start_after_idle
        && network.requires_slow_start_after_idle
        && found.slow_start_after_idle != Some(wanted)
    {
        let setting = format!("net.ipv4.tcp_slow_start_after_idle={}", u8::from(wanted));
        let problem = match network.namespaces {
            true => format!("a namespace cannot be given `{setting}`; make /proc/sys writable"),
            false => format!(
                "its slow start after idle is not {}; run `sudo sysctl -w {setting}` there",
                if wanted { "on" } else { "off" }
            ),
        };
        problems.push(problem + ", or remove `network.slow_start_after_idle`");
    }
    match problems.is_empty() {
        true => Ok(()),
        false => bail!("{}", problems.join("; and ")),
    }
}

/// Adds the record of a run's network. `hosts` has what was read on each, if it used the kernel.
pub fn describe(
    mut observed: Observed,
    network: Network,
    hosts: impl IntoIterator<Item = (String, TcpRecord)>,
) -> Measured {
    let mut record = racs_results::NetworkRecord::of_hosts(hosts.into_iter().collect());
    record.transport = network.transport.name().into();
    record.namespaces = network.namespaces;
    let algorithm = (network.congestion_control).map(|algorithm| algorithm.name().to_owned());
    let notes = &mut observed.measurements.notes;
    match network.transport {
        Transport::Model => {
            record.tcp.congestion_control.clone_from(&algorithm);
            record.tcp.slow_start_after_idle = network.slow_start_after_idle;
            record.tcp.send_buffer_bytes = Some(MAX_BUFFER as u64);
            record.tcp.receive_buffer_bytes = Some(MAX_BUFFER as u64);
            notes.push(format!(
                "The transport was a model of TCP, with {}.",
                record.tcp
            ));
        }
        Transport::Kernel if record.hosts.values().all(|tcp| *tcp == record.tcp) => {
            notes.push(format!(
                "The transport was the kernel's TCP, with {}.",
                record.tcp
            ));
        }
        Transport::Kernel => notes.extend((record.hosts.iter()).map(|(host, tcp)| {
            format!("The transport on {host} was the kernel's TCP, with {tcp}.")
        })),
        _ => notes.push("The transport was ideal: links with no congestion control.".into()),
    }
    let defaults = [
        algorithm.is_none_or(|name| record.tcp.congestion_control == Some(name)),
        (network.slow_start_after_idle)
            .is_none_or(|on| record.tcp.slow_start_after_idle == Some(on)),
    ];
    for (_, key) in (defaults
        .into_iter()
        .zip(["congestion_control", "slow_start_after_idle"]))
    .filter(|(in_force, _)| !in_force)
    {
        let warning = format!("The default of `network.{key}` could not be set.");
        observed.measurements.warnings.push(warning);
    }
    (observed, record)
}

#[cfg(test)]
mod tests {
    use racs_plan::{Overrides, Plan};

    use super::*;

    fn network(settings: &str) -> Network {
        let text = format!("{{protocols: racs, workload: {{rate: 1}}, network: {{{settings}}}}}");
        let plan = Plan::parse("test.yaml", &text, &Overrides::default()).unwrap();
        plan.experiment.network(&plan.runs[0]).unwrap()
    }

    fn untuned() -> TcpRecord {
        let mut tcp = TcpRecord::default();
        tcp.congestion_control = Some("reno".into());
        tcp.slow_start_after_idle = Some(true);
        tcp
    }

    #[test]
    fn what_was_asked_for_and_is_not_in_force_is_refused() {
        for (setting, remedy) in [
            ("congestion_control: bbr", "sudo modprobe tcp_bbr"),
            ("slow_start_after_idle: false", "make /proc/sys writable"),
        ] {
            let refusal = check(
                network(&format!("transport: kernel, {setting}")),
                &untuned(),
            );
            assert!(refusal.unwrap_err().to_string().contains(remedy));
        }
    }

    #[test]
    fn a_default_that_is_not_in_force_is_a_warning_and_the_truth_is_recorded() {
        let network = network("transport: kernel");
        check(network, &untuned()).unwrap();
        let hosts = [("localhost".into(), untuned())];
        let (observed, record) = describe(Observed::default(), network, hosts);
        assert_eq!(
            (observed.measurements.warnings.len(), record.tcp),
            (2, untuned())
        );
    }
}
