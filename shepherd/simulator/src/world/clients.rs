//! Clients: each runs its transactions one after another, and may lose patience with any of them.

use hrdb_protocol::{Event, Reply, Request, TxnId};

use super::World;
use crate::agenda::{Dice, Happening};
use crate::client::{Fate, Status, Transaction};
use crate::history::{Observation, Trace};
use crate::sql::Answer;
use crate::{Failure, Milestone};

pub struct Client {
    transactions_left: usize,
    current: Option<Transaction>,
    /// A `ClientActs` is on the agenda.
    about_to_act: bool,
}

impl Client {
    pub fn new(transactions_left: usize) -> Self {
        Self { transactions_left, current: None, about_to_act: false }
    }
}

impl World {
    pub(super) fn clients_are_done(&self) -> bool {
        self.clients.iter().all(|client| client.transactions_left == 0 && client.current.is_none())
    }

    pub(super) fn think(&mut self, client: usize) {
        if !std::mem::replace(&mut self.clients[client].about_to_act, true) {
            self.agenda.around(self.scenario.workload.think_time, Happening::ClientActs(client));
        }
    }

    pub(super) fn client_acts(&mut self, index: usize) -> Result<(), Failure> {
        let choker = self.draw_choker();
        let (now, rng) = (self.agenda.now(), &mut self.agenda.rng);
        let client = &mut self.clients[index];
        client.about_to_act = false;
        if client.current.is_none() && client.transactions_left > 0 && self.coordinator.is_some() {
            client.transactions_left -= 1;
            self.last_txn.0 += 1;
            let txn = Transaction::begin(self.last_txn, now, &self.scenario, &self.log, rng);
            client.current = Some(txn);
        }
        let Some(txn) = &mut client.current else { return Ok(()) };
        let (id, request) = (txn.id, txn.request(&self.scenario, choker, rng));
        let workload = self.scenario.workload;
        if self.agenda.rng.percent(workload.abandon_percent) {
            self.agenda.around(self.scenario.sync_time, Happening::ClientLeaves(index, id));
        }
        if self.agenda.rng.percent(workload.interrupt_percent) {
            self.agenda.around(self.scenario.sync_time, Happening::ClientInterrupts(index, id));
        }
        self.reach(matches!(request, Request::Undo { .. }).then_some(Milestone::Undo));
        self.tell(Event::Request(id, request))
    }

    pub(super) fn client_leaves(&mut self, client: usize, id: TxnId) -> Result<(), Failure> {
        let Some(txn) = self.clients[client].current.take_if(|txn| txn.id == id) else {
            return Ok(());
        };
        if txn.is_decided(&self.log) {
            // The acknowledgement still comes, and tells the checker by when it took effect.
            self.clients.push(Client { current: Some(txn), ..Client::new(0) });
        }
        self.think(client);
        self.tell(Event::Abandon(id))
    }

    /// It comes when it comes: perhaps during a later request, or between two.
    pub(super) fn client_interrupts(&mut self, client: usize, id: TxnId) -> Result<(), Failure> {
        if let Some(txn) = self.clients[client].current.as_mut().filter(|txn| txn.id == id) {
            txn.interrupt();
        }
        self.tell(Event::Interrupt(id))
    }

    pub(super) fn deliver(&mut self, id: TxnId, reply: &Reply<Answer>) -> Result<(), Failure> {
        self.last_progress = self.agenda.now();
        if matches!(reply, Reply::Answer(_)) {
            self.check_answer()?;
        }
        let mut clients = self.clients.iter_mut().enumerate();
        let addressee = clients.find_map(|(index, client)| {
            client.current.as_mut().filter(|txn| txn.id == id).map(|txn| (index, txn))
        });
        let (client, txn) = addressee.ok_or(Failure::UnexpectedReply(id))?;
        match txn.on_reply(reply, self.agenda.now(), &self.scenario, &self.log)? {
            Status::Open(seen) => self.record(id, seen),
            Status::Interrupted => self.reach(Milestone::Interrupted),
            Status::Over(seen) => {
                self.record(id, seen);
                self.clients[client].current = None;
            }
        }
        self.think(client);
        Ok(())
    }

    /// The shepherd has gone, and each client's connection with it.
    pub(super) fn cut_off_clients(&mut self) {
        for client in 0..self.clients.len() {
            if let Some(txn) = self.clients[client].current.take() {
                self.record(txn.id, txn.cut_off(self.agenda.now()));
            }
        }
    }

    fn record(&mut self, id: TxnId, seen: Option<Observation>) {
        match seen.as_ref().map(|seen| seen.trace) {
            Some(Trace::Writes) => drop(self.fates.insert(id, Fate::Acknowledged)),
            Some(Trace::Unknown) => drop(self.fates.insert(id, Fate::Unknown)),
            Some(Trace::Nothing) | None => {}
        }
        self.history.extend(seen);
    }
}
