//! What TLS connections cost a CEG.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use socket2::{Domain, Socket, Type};

use super::bulk::{Bulk, Hold};
use super::element::message;
use super::table;
use super::usage::Usage;
use crate::cluster::{Cluster, PartArgs, certificates, trusting};
use crate::{args, wait};

/// Requests that are out at once, each on a connection of its own.
const AT_ONCE: usize = 10;

type Connection = StreamOwned<ClientConnection, TcpStream>;

#[derive(Debug, clap::Parser)]
pub struct Args {
    /// Open connections to measure at, rising
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "100,1000,10000", value_parser = super::count())]
    pub connections: Vec<u32>,
    /// Requests for each measurement, sent on every connection in turn
    #[arg(long, value_name = "N", default_value_t = 20_000, value_parser = super::count())]
    pub requests: u32,
}

pub fn run(args: &Args, parts: &PartArgs) -> Result<()> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let mut cluster = Cluster::prepare(parts.plan())?;
    let (secure, callee) = (cluster.processes.port()?, cluster.processes.port()?);
    let [authority, chain, key] = certificates(&cluster.processes, "bench")?;
    let mut flags = args!["--server", callee, "--listen", format!("tls://{secure}")];
    flags.extend(args!["--tls-cert", chain.display(), "--tls-key", key.display()]);
    cluster.start_gateway("ceg", cluster.ceg, &[&flags[..], &parts.ceg_arg].concat())?;
    cluster.processes.wait_until("ceg", || TcpStream::connect(secure).is_ok())?;
    let usage = Usage(vec![cluster.processes.pid("ceg")?]);
    let config = trusting(&authority)?;

    let is_over = AtomicBool::new(false);
    let rows = std::thread::scope(|scope| {
        scope.spawn(|| {
            Bulk::new(secure, callee)?.dial_until(0, Hold::Not, |_| is_over.load(Ordering::Relaxed))
        });
        let rows = measure(args, &usage, secure, &config);
        is_over.store(true, Ordering::Relaxed);
        rows
    })?;
    table::print(
        "TLS connections on one CEG",
        ["Connections", "µs per request and response", "MiB", "Bytes per connection"],
        rows,
    );
    Ok(())
}

fn measure(
    args: &Args,
    usage: &Usage,
    ceg: SocketAddr,
    config: &Arc<ClientConfig>,
) -> Result<Vec<[String; 4]>> {
    let (idle, mut open, mut sent, mut rows) = (usage.memory()?, Vec::new(), 0, Vec::new());
    for &count in &args.connections {
        eprintln!("opening {count} connections");
        while open.len() < count as usize {
            let socket =
                connect(ceg, open.len()).context("cannot connect; is `ulimit -Hn` too low?")?;
            socket.set_nodelay(true)?;
            socket.set_read_timeout(Some(Duration::from_secs(10)))?;
            let mut new =
                [StreamOwned::new(ClientConnection::new(config.clone(), ceg.ip().into())?, socket)];
            exchange(&mut new, &mut sent)?;
            open.extend(new);
        }
        let (cpu, first) = (usage.cpu()?, sent);
        while sent - first < args.requests as usize {
            open.chunks_mut(AT_ONCE).try_for_each(|some| exchange(some, &mut sent))?;
        }
        let micros = (usage.cpu()? - cpu).as_secs_f64() * 1e6 / (sent - first) as f64;
        let bytes = usage.memory()?.saturating_sub(idle);
        rows.push([
            count.to_string(),
            format!("{micros:.1}"),
            (bytes >> 20).to_string(),
            (bytes / u64::from(count)).to_string(),
        ]);
    }
    Ok(rows)
}

/// From many loopback addresses, since a CEG limits the connections from one.
fn connect(ceg: SocketAddr, number: usize) -> std::io::Result<TcpStream> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind(&SocketAddr::from(([127, 0, 1, 1 + (number % 250) as u8], 0)).into())?;
    socket.connect(&ceg.into())?;
    Ok(socket.into())
}

/// Sends a request on each, and reads its 200.
fn exchange(connections: &mut [Connection], sent: &mut usize) -> Result<()> {
    ensure!(!wait::is_interrupted(), "interrupted");
    for connection in connections.iter_mut() {
        *sent += 1;
        connection.write_all(message(*sent, "TLS", connection.sock.local_addr()?).as_bytes())?;
    }
    for connection in connections {
        let mut response = [0; 2048];
        let length = connection.read(&mut response)?;
        let response = String::from_utf8_lossy(&response[..length]);
        ensure!(response.starts_with("SIP/2.0 200"), "a request got {response:?}");
    }
    Ok(())
}
