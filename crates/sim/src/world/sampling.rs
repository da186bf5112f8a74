//! Takes the samples of `replicas.csv`.

use std::time::Duration;

use racs_consensus::Role;
use racs_results::{BUCKET_NS, ReplicaLog, Sample};

use super::World;

impl World {
    /// Adds a sample of each running replica, at the end of the bucket of this `index`.
    pub fn sample(&mut self, index: i64, window: Duration, logs: &mut [ReplicaLog]) {
        for (replica, log) in self.replicas.iter_mut().zip(logs) {
            let (id, links) = (replica.config.id, &mut self.env.links);
            let Some(process) = replica.process.as_mut().filter(|process| !process.paused) else {
                continue;
            };
            // A turn is charged when it begins.
            let used = replica.cpu_used - process.busy_until.saturating_sub(self.now);
            let cpu = used.saturating_sub(std::mem::replace(&mut replica.cpu_sampled, used));
            let (mut sample, status) = (Sample::default(), process.protocol.status());
            (sample.index, sample.committed) = (index, status.committed);
            sample.cpu_share = cpu.as_nanos() as f64 / BUCKET_NS as f64;
            sample.sent_bytes = std::mem::take(&mut links.delivered_bytes[id]);
            sample.queued_bytes = links.queued_bytes(id) as u64;
            sample.sync_ms =
                (replica.disk.as_mut()).and_then(|disk| disk.syncs.take_mean_ms(self.now));
            sample.leads = (status.role == Role::Leader).then_some(status.view);
            sample.contended_share = process.out.contended_share();
            let listed = process.protocol.traffic().into_iter();
            let sent = replica
                .traffic
                .drain()
                .chain(listed.flat_map(|own| own.drain()));
            log.add(sample, sent, window);
            replica.keep_counters();
        }
    }
}
