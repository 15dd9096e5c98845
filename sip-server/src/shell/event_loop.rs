//! Feeds the core, and carries out what it says.

use std::io::ErrorKind;
use std::pin::pin;
use std::time::Duration;

use anyhow::bail;
use ebbline_cluster::Time;
use ebbline_cluster::control::{Command, Report};
use ebbline_link::control::{self, Reporter};
use ebbline_service::Clock;
use ebbline_transport::backlog::{self, Backlog};
use ebbline_transport::pacer::Pacer;
use ebbline_transport::udp::{BATCH, Inbox, Outbox};
use sip_server::{Output, Server};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use super::Event;
use super::http::{SharedStatus, Status};
use super::peers::{PeerEvent, Peers};
use super::questions::Desk;
use super::records::Records;

/// The core's timers fire on multiples of this, so that many share one wake-up.
const TICK_MICROS: u64 = 10_000;
/// Reads between two looks at the events, which may each bring a lot of work.
const READS_AT_ONCE: usize = 4;
const EVENTS_AT_ONCE: usize = 256;
const RECORDS_GRACE: Duration = Duration::from_secs(3);

pub struct EventLoop {
    pub server: Server,
    pub peers: Option<Peers>,
    pub status: SharedStatus,
    clock: Clock,
    socket: UdpSocket,
    inbox: Inbox,
    outbox: Outbox,
    backlog: Backlog,
    reporter: Option<Reporter>,
    desk: Desk,
    records: Option<Records>,
    records_lost: u64,
    has_given_up: bool,
}

impl EventLoop {
    pub fn new(
        server: Server,
        socket: UdpSocket,
        desk: Desk,
        records: Option<Records>,
    ) -> EventLoop {
        EventLoop {
            server,
            peers: None,
            status: SharedStatus::default(),
            clock: Clock::start(),
            socket,
            inbox: Inbox::default(),
            outbox: Outbox::default(),
            backlog: Backlog::default(),
            reporter: None,
            desk,
            records,
            records_lost: 0,
            has_given_up: false,
        }
    }

    pub async fn run(
        mut self,
        mut queued: mpsc::Receiver<Event>,
        mut pacer: Pacer,
    ) -> anyhow::Result<()> {
        let (mut timer, mut armed) = (pin!(tokio::time::sleep(Duration::ZERO)), None);
        let (mut events, mut pause) = (Vec::new(), None);
        while self.carry_out() && !self.has_given_up {
            if self.backlog.exists() || (pause.is_some() && self.peers.is_some()) {
                // The links' tasks run only when this one yields.
                tokio::task::yield_now().await;
            }
            if let Some(pause) = pause.filter(|_| queued.is_empty()) {
                // The whole thread: the links' tasks are not to wake it either.
                std::thread::sleep(pause);
            }
            // A timer that is set too early costs one idle wake-up; setting it anew costs more, every time.
            let deadline = self
                .server
                .next_deadline()
                .map(|due| Time(due.0.div_ceil(TICK_MICROS).saturating_mul(TICK_MICROS)));
            if let Some(deadline) =
                deadline.filter(|&deadline| armed.is_none_or(|armed| deadline < armed))
            {
                timer.as_mut().reset(self.clock.instant_of(deadline).into());
                armed = Some(deadline);
            }
            tokio::select! {
                biased;
                _ = queued.recv_many(&mut events, EVENTS_AT_ONCE) => {}
                () = &mut timer, if armed.is_some() => armed = None,
                ready = self.socket.readable() => ready?,
            }
            // The controller's commands mean that calls are moving.
            let (count, is_moving) =
                (events.len(), events.iter().any(|event| matches!(event, Event::Control(_))));
            events.drain(..).for_each(|event| self.handle(event));
            let (count, now) = (count + self.receive(), self.clock.now());
            if is_moving {
                pacer.hurry(now);
            }
            pause = pacer.after(now, count);
            if deadline.is_some_and(|deadline| deadline <= now) {
                self.server.handle_timeout(now);
            }
        }
        if let Some(records) = self.records.take() {
            records.close(RECORDS_GRACE).await;
        }
        let calls = self.server.stats().calls;
        if self.has_given_up && calls > 0 {
            bail!("stopped with {calls} calls that were not handed over within --stop-timeout");
        }
        tracing::info!(calls, "stopped");
        Ok(())
    }

    /// Returns how many datagrams came.
    fn receive(&mut self) -> usize {
        let mut total = 0;
        for _ in 0..READS_AT_ONCE {
            total += self.read_batch();
            if !self.backlog.exists() {
                break;
            }
        }
        total
    }

    fn read_batch(&mut self) -> usize {
        let mut count = 0;
        // A short batch has emptied the socket; telling tokio so saves the read that would find that out.
        let outcome = self.socket.try_io(Interest::READABLE, || {
            count = self.inbox.receive(&self.socket)?;
            if count < BATCH { Err(ErrorKind::WouldBlock.into()) } else { Ok(()) }
        });
        if let Some(error) = outcome.err().filter(|error| error.kind() != ErrorKind::WouldBlock) {
            tracing::debug!(%error, "cannot receive");
        }
        let now = self.clock.now();
        self.server.set_behind(self.backlog.after(now, count, || backlog::oldest(&self.socket)));
        for (source, datagram) in self.inbox.iter().take(count) {
            self.server.handle_datagram(now, source, datagram);
        }
        count
    }

    fn handle(&mut self, event: Event) {
        let now = self.clock.now();
        match event {
            Event::Control(event) => self.handle_control(now, event),
            Event::Peer(event) => self.handle_peer(now, event),
            Event::Directory(directory) => {
                self.server.set_directory(directory);
                tracing::info!("reloaded users and routes");
            }
            Event::Survey(reply) => drop(reply.send(self.server.survey(now))),
            Event::Import(import, reply) => drop(reply.send(self.server.import(now, import))),
            Event::Terminate => {
                tracing::info!(calls = self.server.stats().calls, "asked to stop");
                self.server.leave();
            }
            Event::GiveUp => self.has_given_up = true,
        }
    }

    fn handle_control(&mut self, now: Time, event: control::Event) {
        match event {
            control::Event::Connected { local, reporter } => {
                // What was meant for the last link must not come before the enrolment.
                self.reporter = None;
                self.has_given_up |= !self.carry_out();
                self.reporter = Some(reporter);
                self.server.handle_controller_up(now, local.ip());
            }
            control::Event::Disconnected => self.server.handle_controller_down(),
            control::Event::Command(Command::Ask { id, question }) => {
                if let (desk, Some(reporter)) = (self.desk.clone(), self.reporter.clone()) {
                    tokio::spawn(async move {
                        reporter.send(Report::Answer { id, answer: desk.answer(question).await })
                    });
                }
            }
            control::Event::Command(command) => {
                match &command {
                    Command::Admitted(_) => tracing::info!("enrolled"),
                    Command::Expelled => {
                        tracing::warn!("the cluster has given this server up; it starts afresh")
                    }
                    _ => {}
                }
                self.server.handle_command(now, command);
                if let Some(peers) = &mut self.peers {
                    peers.follow(self.server.id(), self.server.roster());
                }
            }
        }
    }

    fn handle_peer(&mut self, now: Time, event: PeerEvent) {
        let Some(peers) = &mut self.peers else { return };
        match event {
            PeerEvent::Up { me, peer, number, frames } if me == self.server.id() => {
                peers.add(peer, number, frames);
                self.server.handle_peer_up(peer);
            }
            PeerEvent::Frame { peer, number, frame } if peers.is_current(peer, number) => {
                self.server.handle_frame(now, peer, frame)
            }
            PeerEvent::Down { peer, number, was_closed } if peers.is_current(peer, number) => {
                peers.remove(peer);
                if was_closed {
                    self.server.handle_peer_closed(peer);
                }
            }
            _ => {}
        }
    }

    /// Returns false when it is time to exit.
    fn carry_out(&mut self) -> bool {
        let mut goes_on = true;
        for output in self.server.drain(self.clock.now()) {
            match output {
                Output::Datagram { to, bytes } => self.outbox.push(to, &bytes),
                Output::Frame { to, frame } => {
                    if let Some(peers) = &mut self.peers {
                        peers.send(to, frame);
                    }
                }
                Output::Report(report) => {
                    if let Some(reporter) = &self.reporter {
                        reporter.send(report);
                    }
                }
                Output::Record(record) => {
                    tracing::debug!(call_id = record.call_id.as_str(), id = record.id.as_str(), status = record.status, ended_by = ?record.ended_by, "call ended");
                    self.status.count_ended(&record);
                    self.records_lost += u64::from(
                        self.records.as_ref().is_some_and(|records| !records.push(record)),
                    );
                }
                Output::Exit => goes_on = false,
                _ => {}
            }
        }
        self.outbox.flush(&self.socket, |to, _, error| tracing::debug!(%to, %error, "cannot send"));
        self.status.set(Status {
            stats: self.server.stats(),
            records_lost: self.records_lost,
            record_write_failures: self.records.as_ref().map_or(0, Records::write_failures),
            is_ready: self.server.is_ready(),
        });
        goes_on
    }
}
