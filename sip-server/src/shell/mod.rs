//! Binds the sockets and starts the tasks around the event loop.

mod args;
mod directory_file;
mod event_loop;
mod http;
mod peers;
mod questions;
mod records;

use std::net::SocketAddr;

use anyhow::Context;
pub use args::Args;
use ebbline_cluster::ClusterKey;
use ebbline_link::{Security, control};
use ebbline_service::{Termination, random_bytes};
use ebbline_transport::pacer::Pacer;
use sip_server::{Directory, Import, Server, Survey};
use tokio::net::{TcpListener, UdpSocket};
use tokio::sync::{mpsc, oneshot};

use self::event_loop::EventLoop;
use self::peers::{PeerEvent, Peers};

/// Events that may wait for the loop. Past this, their sources wait.
const MAX_EVENTS: usize = 1024;

/// All that reaches the event loop, besides datagrams and timers.
pub enum Event {
    Control(control::Event),
    Peer(PeerEvent),
    Directory(Directory),
    Survey(oneshot::Sender<Survey>),
    Import(Import, oneshot::Sender<u32>),
    Terminate,
    /// The time for handing over has run out.
    GiveUp,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let termination = Termination::listen()?;
    let secret = if args.is_member() {
        Some(args.secret.required("--controller")?)
    } else {
        args.secret.optional()?
    };
    let key = secret.as_ref().map_or_else(ClusterKey::unprotected, ClusterKey::new);
    let sources = directory_file::Sources::of(&args);
    let (stamp, directory) = (sources.stamp(), sources.read()?);
    let records = args.records.as_deref().map(records::Records::open).transpose()?;

    let socket = ebbline_transport::udp::bind(args.listen, false)
        .with_context(|| format!("--listen: cannot bind {}", args.listen))?;
    socket.set_nonblocking(true)?;
    ebbline_transport::backlog::watch(&socket)?;
    let (sip, socket) = (socket.local_addr()?, UdpSocket::from_std(socket)?);
    let links = match args.is_member() {
        true => Some(
            bind("--link-listen", args.link_listen.unwrap_or(SocketAddr::new(sip.ip(), 0))).await?,
        ),
        false => None,
    };
    let settings =
        args.settings(key.clone(), sip, links.as_ref().map(TcpListener::local_addr).transpose()?)?;
    let name = settings.name.clone();
    let server = Server::new(settings, directory, random_bytes()?);

    let (events, queued) = mpsc::channel(MAX_EVENTS);
    let monitor = match args.http {
        Some(address) => Some(bind("--http", address).await?),
        None => None,
    };
    let http = monitor.as_ref().map(TcpListener::local_addr).transpose()?;
    let desk = questions::Desk { key, events: events.clone(), http };
    let mut event_loop = EventLoop::new(server, socket, desk.clone(), records);
    if let (Some(links), Some(secret)) = (links, &secret) {
        let security = Security::new(secret, &args.tls)?;
        event_loop.peers =
            Some(Peers::listen(links, event_loop.server.id(), security.clone(), events.clone()));
        tokio::spawn(pass_on(
            control::spawn(args.controller.controller.clone(), security),
            events.clone(),
        ));
    }
    if let Some(listener) = monitor {
        tracing::info!(address = %listener.local_addr()?, "serving HTTP");
        tokio::spawn(
            axum::serve(listener, http::router(event_loop.status.clone(), desk, secret))
                .into_future(),
        );
    }
    sources.watch(stamp, events.clone())?;
    tokio::spawn(stop_on_signal(termination, args.stop_timeout, events));
    tracing::info!(address = %sip, name, "listening");
    event_loop.run(queued, Pacer::new(args.batch_wait)).await
}

async fn bind(flag: &str, address: SocketAddr) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("{flag}: cannot bind {address}"))
}

async fn pass_on(mut control: mpsc::Receiver<control::Event>, events: mpsc::Sender<Event>) {
    while let Some(event) = control.recv().await {
        drop(events.send(Event::Control(event)).await);
    }
}

/// A second signal changes nothing: supervisors often send two, and the calls are worth the wait.
async fn stop_on_signal(
    mut termination: Termination,
    limit: std::time::Duration,
    events: mpsc::Sender<Event>,
) {
    termination.requested().await;
    drop(events.send(Event::Terminate).await);
    tokio::time::sleep(limit).await;
    drop(events.send(Event::GiveUp).await);
}
