//! The HTTP side: one handler, which finds all that it needs in the request.

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use crate::campaign::{self, Attempt, Campaign};
use crate::http::{self, Request, Response};
use crate::journal::Journal;
use crate::script::{self, Step};

/// Each has a thread.
const MAX_CONNECTIONS: usize = 4096;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    campaign: campaign::Args,
    /// The commands to run on each card
    #[arg(long, value_name = "FILE")]
    script: PathBuf,
    /// Port 0 takes a free one. The address is printed
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080")]
    listen: SocketAddr,
    /// Wait this long before each answer, as a platform does for its database and its HSM
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = tpgate_text::parse_duration)]
    delay: Duration,
}

struct Platform {
    campaign: Campaign,
    script: Vec<Step>,
    journal: Journal,
    delay: Duration,
}

pub(crate) fn run(args: &Args) -> Result<ExitCode> {
    let platform = Arc::new(Platform {
        campaign: Campaign::read(&args.campaign)?,
        script: script::read(&args.script).with_context(|| args.script.display().to_string())?,
        journal: Journal::open(&args.campaign.journal)?,
        delay: args.delay,
    });
    let listener = TcpListener::bind(args.listen)
        .with_context(|| format!("cannot listen on {}", args.listen))?;
    println!("listening on {}", listener.local_addr()?);
    loop {
        let (stream, _) = listener.accept()?;
        if Arc::strong_count(&platform) <= MAX_CONNECTIONS {
            let platform = Arc::clone(&platform);
            thread::spawn(move || http::serve(&stream, |request| platform.handle(request)));
        }
    }
}

impl Platform {
    /// A request that is tried again gets the same answer, from this server or any other.
    fn handle(&self, mut request: Request<'_>) -> Response {
        thread::sleep(self.delay);
        // A health check has no event, and a flow with a state has its result in the journal already.
        if request.header("Tpgate-Event").is_none() || request.header("Tpgate-State").is_some() {
            return Response::empty("200 OK");
        }
        let attempt = request.header("Tpgate-Identity").and_then(Attempt::from_hex);
        let Some(attempt) = attempt.filter(|&attempt| self.campaign.card(attempt).is_ok()) else {
            return Response::empty("404 Not Found");
        };
        let ending = match self.next_command(attempt, &mut request) {
            Ok(Some(body)) => return Response { body, ..Response::empty("200 OK") },
            Ok(None) => Ok(()),
            Err(error) => Err(error.to_string()),
        };
        match self.journal.append(attempt, &ending) {
            Ok(()) => Response {
                headers: "Tpgate-Close: normal\r\nTpgate-State: ended\r\n",
                ..Response::empty("200 OK")
            },
            Err(_) => Response::empty("503 Service Unavailable"),
        }
    }

    /// Checks the card's response, and secures the next command. `None` ends the script.
    fn next_command(&self, attempt: Attempt, request: &mut Request<'_>) -> Result<Option<Vec<u8>>> {
        if request.header("Tpgate-Event") == Some("close") {
            bail!("the link ended: {}", request.header("Tpgate-Reason").unwrap_or_default());
        }
        // The card answers each packet once, so the request's number is that of the steps done.
        let done: usize =
            request.header("Tpgate-Sequence").context("no sequence number")?.parse()?;
        let iccid = &self.campaign.card(attempt)?.iccid;
        if done > 0 {
            let step = self.script.get(done - 1).context("a response without a command")?;
            step.check(self.campaign.open(attempt, done, &mut request.body)?, iccid)?;
        }
        let seal = |step: &Step| self.campaign.seal(attempt, done + 1, &step.commands(iccid)?);
        self.script.get(done).map(seal).transpose()
    }
}
