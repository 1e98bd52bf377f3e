//! A gRPC server that stands in for KurrentDB, so that the real client can be tested.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::task::JoinSet;
use tonic::codec::ProstCodec;
use tonic::codegen::{Service, http};
use tonic::server::{
    ClientStreamingService, Grpc, NamedService, ServerStreamingService, UnaryService,
};
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Server, ServerTlsConfig};
use tonic::{Request, Response, Status, Streaming};

use super::model::Model;
use super::prompt::Prompt;
use super::wire::{Append, AppendReply, Features, Nothing, Read, ReadReply};

/// `admin:p@ss=`
const CREDENTIALS: &str = "Basic YWRtaW46cEBzcz0=";

/// What becomes of one append.
pub enum Mishap {
    None,
    Refused(Status),
    StoredThenFailed(Status),
    StoredThenEmptyReply,
}

#[derive(Clone, Default)]
struct Streams {
    model: Arc<Mutex<Model>>,
    mishaps: Arc<Mutex<VecDeque<Mishap>>>,
}

pub struct StandIn {
    pub port: u16,
    streams: Streams,
    _server: JoinSet<Result<(), tonic::transport::Error>>,
}

impl StandIn {
    pub fn start(tls: Option<ServerTlsConfig>) -> Self {
        Self::serve(tls, Streams::default())
    }

    /// Starts another server of the same cluster, with the same data.
    pub fn peer(&self) -> Self {
        Self::serve(None, Streams { model: self.streams.model.clone(), ..Streams::default() })
    }

    fn serve(tls: Option<ServerTlsConfig>, streams: Streams) -> Self {
        let incoming =
            TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true));
        let port = incoming.local_addr().unwrap().port();
        let mut task = JoinSet::new();
        let mut server =
            tls.map_or_else(Server::builder, |tls| Server::builder().tls_config(tls).unwrap());
        let incoming = incoming.map(|socket| socket.map(Prompt));
        task.spawn(
            server
                .add_service(streams.clone())
                .add_service(ServerFeatures(streams.clone()))
                .serve_with_incoming(incoming),
        );
        Self { port, streams, _server: task }
    }

    pub fn url(&self) -> String {
        format!("kurrentdb://admin:p%40ss=@127.0.0.1:{}?tls=false&discoveryInterval=1", self.port)
    }

    pub fn model(&self) -> MutexGuard<'_, Model> {
        self.streams.model.lock().unwrap()
    }

    pub fn spoil_next_append(&self, mishap: Mishap) {
        self.streams.mishaps.lock().unwrap().push_back(mishap);
    }
}

/// Tells a client the server's version, which it asks whenever it connects.
#[derive(Clone)]
struct ServerFeatures(Streams);

impl NamedService for ServerFeatures {
    const NAME: &'static str = "event_store.client.server_features.ServerFeatures";
}

impl Service<http::Request<tonic::body::Body>> for ServerFeatures {
    type Response = http::Response<tonic::body::Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<tonic::body::Body>) -> Self::Future {
        let features = self.clone();
        Box::pin(async move { Ok(Grpc::new(ProstCodec::default()).unary(features, request).await) })
    }
}

impl UnaryService<Nothing> for ServerFeatures {
    type Response = Features;
    type Future = std::future::Ready<Result<Response<Features>, Status>>;

    fn call(&mut self, _: Request<Nothing>) -> Self::Future {
        let mut model = self.0.model.lock().unwrap();
        model.handshakes += 1;
        std::future::ready(match model.version() {
            version if version < (21, 10) => Err(Status::unimplemented("")),
            (major, minor) => Ok(Response::new(Features { version: format!("{major}.{minor}.1") })),
        })
    }
}

impl NamedService for Streams {
    const NAME: &'static str = "event_store.client.streams.Streams";
}

impl Service<http::Request<tonic::body::Body>> for Streams {
    type Response = http::Response<tonic::body::Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<tonic::body::Body>) -> Self::Future {
        let streams = self.clone();
        Box::pin(async move {
            if request.headers().get("authorization").is_none_or(|given| given != CREDENTIALS) {
                return Ok(Status::unauthenticated("").into_http());
            }
            Ok(match request.uri().path().rsplit('/').next() {
                Some("Read") => {
                    Grpc::new(ProstCodec::default()).server_streaming(streams, request).await
                }
                Some("Append") => {
                    Grpc::new(ProstCodec::default()).client_streaming(streams, request).await
                }
                _ => Status::unimplemented("").into_http(),
            })
        })
    }
}

impl ServerStreamingService<Read> for Streams {
    type Response = ReadReply;
    type ResponseStream = BoxStream<'static, Result<ReadReply, Status>>;
    type Future = std::future::Ready<Result<Response<Self::ResponseStream>, Status>>;

    fn call(&mut self, request: Request<Read>) -> Self::Future {
        let replies = self.model.lock().unwrap().read(&request.into_inner().options.unwrap());
        std::future::ready(
            replies.map(|replies| Response::new(stream::iter(replies).map(Ok).boxed())),
        )
    }
}

impl ClientStreamingService<Append> for Streams {
    type Response = AppendReply;
    type Future = BoxFuture<'static, Result<Response<AppendReply>, Status>>;

    fn call(&mut self, request: Request<Streaming<Append>>) -> Self::Future {
        let streams = self.clone();
        let mut messages = request.into_inner();
        Box::pin(async move {
            let options = messages.message().await?.unwrap().options.unwrap();
            let mut events = Vec::new();
            while let Some(message) = messages.message().await? {
                events.extend(message.proposed);
            }
            let mishap = streams.mishaps.lock().unwrap().pop_front();
            if let Some(Mishap::Refused(status)) = mishap {
                return Err(status);
            }
            let reply = streams.model.lock().unwrap().append(&options, events)?;
            match mishap {
                Some(Mishap::StoredThenFailed(status)) => Err(status),
                Some(Mishap::StoredThenEmptyReply) => Ok(Response::new(AppendReply::default())),
                _ => Ok(Response::new(reply)),
            }
        })
    }
}
