//! ReadIndex: reads that do not pass through the log (Ongaro's dissertation, §6.4).
//!
//! A replica with reads asks its leader for the commit index. The leader may have been replaced
//! without knowing it, so it first has a majority confirm its view. The replica answers from its
//! own store once it has applied that far. No step rests on a clock.
//!
//! Questions and rounds are numbered, and an answer covers all earlier ones. So many are under way
//! at once, and a lost one costs nothing if another follows.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::message::Envelope;
use crate::backoff::earliest;
use crate::{
    Backoff, Batch, Config, Options, Output, PlantedBug, ReplicaId, Status, Task, TuningKey,
    TuningValue,
};

const LOG: TuningValue = TuningValue::Word("log");
pub(crate) const BY_INDEX: TuningValue = TuningValue::Word("index");

pub(crate) const READS: TuningKey = TuningKey::choice("reads", &["log", "index"])
    .help("Whether reads go through the `log`, or bypass it by ReadIndex: `index`.")
    .in_chaos(&[LOG, LOG, LOG, BY_INDEX]);

pub(crate) const READ_QUORUM: PlantedBug = PlantedBug::new(
    "read-quorum",
    "gives out a read index without asking a majority whether it still leads",
);

/// Past this, a new round takes the place of the newest.
const MOST_ROUNDS: usize = 1024;

/// Numbers a question or a round. One from before a restart must not pass for a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ticket {
    incarnation: u32,
    number: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Ask(Ticket),
    Confirm { round: Ticket, view: u64 },
    Confirmed(Ticket),
    Index { question: Ticket, index: u64 },
}

/// The newest question of each replica.
type Questions = Vec<Option<Ticket>>;

pub(super) struct Reads {
    skips_quorum: bool,
    /// The last ticket that this replica has used, for a question or a round.
    ticket: Ticket,
    /// Each batch with the number of the last ticket before it came.
    unindexed: VecDeque<(u64, Batch)>,
    /// Each batch with the index that it waits for.
    indexed: VecDeque<(u64, Batch)>,
    bytes: usize,
    /// The view and the leader that were asked for all of `unindexed`.
    asked: Option<(u64, ReplicaId)>,
    retry: Backoff,

    /// The view to which the rest belongs.
    view: u64,
    /// The questions that came after the last round began.
    questions: Questions,
    rounds: VecDeque<(u64, Questions)>,
    /// The last round that each replica has confirmed.
    confirmed: Vec<u64>,
    next_round: Duration,
}

impl Reads {
    /// `None` if reads go through the log.
    pub fn new(config: &Config, options: &Options) -> Option<Self> {
        options.reads_by_index().then(|| Self {
            skips_quorum: options.is_planted(&READ_QUORUM),
            ticket: Ticket {
                incarnation: config.seed as u32,
                number: 0,
            },
            unindexed: VecDeque::new(),
            indexed: VecDeque::new(),
            bytes: 0,
            asked: None,
            retry: Backoff::new(&config.tuning),
            view: 0,
            questions: vec![None; config.replicas],
            rounds: VecDeque::new(),
            confirmed: vec![0; config.replicas],
            next_round: Duration::ZERO,
        })
    }

    /// A batch that bypasses the log leaves a gap in its client's applied batches. So the client
    /// must have set it apart, by saying that no reply to it need be kept.
    pub fn can_serve(batch: &Batch, config: &Config) -> bool {
        let reads = |command| !(config.access)(command).writes;
        batch.oldest_open > batch.id.seq && batch.commands.iter().all(reads)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn submit(&mut self, batch: Batch) {
        self.bytes += batch.size();
        self.unindexed.push_back((self.ticket.number, batch));
        self.asked = None;
    }

    pub fn link_up(&mut self) {
        self.asked = None;
    }

    pub fn receive(&mut self, from: ReplicaId, message: Message, log: Status, out: &mut Output) {
        self.follow_view(log);
        match message {
            Message::Ask(question) => self.questions[from] = Some(question),
            // It has then done nothing yet that could help another to commit.
            Message::Confirm { round, view } if (log.view, log.leader) == (view, Some(from)) => {
                send([from], Message::Confirmed(round), out);
            }
            Message::Confirmed(round) if round.incarnation == self.ticket.incarnation => {
                self.confirmed[from] = self.confirmed[from].max(round.number);
            }
            Message::Index { question, index } => self.take_index(question, index),
            Message::Confirm { .. } | Message::Confirmed(_) => {}
        }
    }

    /// Asks the leader for the index of the reads that have none.
    pub fn ask(&mut self, now: Duration, log: Status, config: &Config, out: &mut Output) {
        self.follow_view(log);
        if self.retry.fire(now) {
            self.asked = None;
        }
        if let Some(leader) = log.leader
            && !self.unindexed.is_empty()
            && self.asked.replace((log.view, leader)) != Some((log.view, leader))
        {
            self.ticket.number += 1;
            match leader == config.id {
                true => self.questions[leader] = Some(self.ticket),
                false => send([leader], Message::Ask(self.ticket), out),
            }
        }
    }

    pub fn has_questions(&self) -> bool {
        !self.rounds.is_empty() || self.questions.iter().any(Option::is_some)
    }

    /// A leader's part. `index` is its [read index](super::Log::read_index), once it has one.
    pub fn lead(&mut self, now: Duration, index: Option<u64>, config: &Config, out: &mut Output) {
        // Rounds are paced as blocks are, so that each serves the questions of many.
        if self.next_round <= now && self.questions.iter().any(Option::is_some) {
            self.next_round = now + config.tuning.batch_time;
            self.begin_round(config, out);
        }
        let Some(index) = index else { return };
        self.confirmed[config.id] = u64::MAX;
        let confirmed = match self.skips_quorum {
            true => u64::MAX,
            false => config.reached_by_majority(self.confirmed.iter().copied()),
        };
        let mut answered = vec![None; config.replicas];
        while let Some((_, questions)) = self.rounds.pop_front_if(|round| round.0 <= confirmed) {
            answered = merged(answered, questions);
        }
        for (asker, question) in answered.into_iter().enumerate() {
            match question {
                Some(question) if asker == config.id => self.take_index(question, index),
                Some(question) => send([asker], Message::Index { question, index }, out),
                None => {}
            }
        }
    }

    /// Drops the questions that only a leader could answer. Their replicas will ask again.
    pub fn forget_questions(&mut self) {
        self.questions.fill(None);
        self.rounds.clear();
    }

    /// Answers the reads whose index is applied.
    pub fn serve(&mut self, now: Duration, applied: u64, out: &mut Output) {
        self.retry.run_while(!self.unindexed.is_empty(), now);
        while let Some((_, batch)) = self.indexed.pop_front_if(|(index, _)| *index <= applied) {
            self.bytes -= batch.size();
            out.count("read_by_index", 1);
            // This task leaves the digest of the log as it is.
            let (part, answer) = (None, true);
            out.tasks.push(Task::ApplyByKey {
                batch,
                part,
                answer,
            });
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        let is_asked = self.questions.iter().any(Option::is_some);
        earliest([self.retry.deadline(), is_asked.then_some(self.next_round)])
    }

    fn follow_view(&mut self, log: Status) {
        if std::mem::replace(&mut self.view, log.view) != log.view {
            self.forget_questions();
        }
    }

    fn begin_round(&mut self, config: &Config, out: &mut Output) {
        let mut questions = std::mem::replace(&mut self.questions, vec![None; config.replicas]);
        if self.rounds.len() == MOST_ROUNDS
            && let Some((_, earlier)) = self.rounds.pop_back()
        {
            questions = merged(earlier, questions);
        }
        self.ticket.number += 1;
        self.rounds.push_back((self.ticket.number, questions));
        let (round, view) = (self.ticket, self.view);
        send(config.peers(), Message::Confirm { round, view }, out);
    }

    fn take_index(&mut self, question: Ticket, index: u64) {
        let is_ours = question.incarnation == self.ticket.incarnation;
        let is_covered = |(before, _): &mut (u64, Batch)| is_ours && *before < question.number;
        while let Some((_, batch)) = self.unindexed.pop_front_if(is_covered) {
            self.indexed.push_back((index, batch));
            self.retry.stop();
        }
    }
}

fn merged(earlier: Questions, later: Questions) -> Questions {
    (earlier.into_iter().zip(later).map(|(a, b)| b.or(a))).collect()
}

fn send(to: impl IntoIterator<Item = ReplicaId>, message: Message, out: &mut Output) {
    out.send(to, &Envelope::<(), ()>::Read(message));
}
