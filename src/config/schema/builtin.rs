//! The lists that a policy starts from.

pub const CREDENTIAL_HEADERS: &[&str] = &[
    "authorization",
    "cookie",
    "x-api-key",
    "api-key",
    "x-auth-token",
    "x-access-token",
    "x-goog-api-key",
    "x-subscription-token",
    "ocp-apim-subscription-key",
    "x-vault-token",
    "private-token",
];

pub const CREDENTIAL_PARAMS: &[&str] = &["token", "api_key", "access_token"];

/// Response headers that are true of one response only.
pub const VOLATILE_HEADERS: &[&str] = &[
    "x-ratelimit-*",
    "x-rate-limit-*",
    "ratelimit",
    "ratelimit-*",
    "anthropic-ratelimit-*",
    "x-request-id",
    "request-id",
    "x-github-request-id",
    "x-slack-req-id",
    "cf-ray",
];

pub const IGNORE_COOKIES: &[&str] = &["_ga*", "_gid", "_fbp", "__cf_bm", "_cfuvid", "AWSALB*"];

pub const HOP_BY_HOP: &[&str] = &[
    "connection",
    "keep-alive",
    "proxy-connection",
    "proxy-authenticate",
    "proxy-authorization",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "http2-settings",
];

/// With [`HOP_BY_HOP`], the headers that cannot name a caller. A header missing here costs a miss, but a wrong
/// one leaks a response: so no `accept-*` (`-Profile`), `x-forwarded-*` (`-User`),
/// `x-envoy-*` (`-peer-metadata`) or `x-amz-*`.
#[rustfmt::skip]
pub const IGNORE_HEADERS: &[&str] = &[
    // The message itself, caching, conditionals and ranges
    "host", "date", "expect", "cache-control", "pragma", "cdn-loop",
    "accept", "accept-charset", "accept-encoding", "accept-language",
    "content-type", "content-length", "content-encoding", "content-language", "content-location",
    "content-range", "content-disposition", "content-digest", "content-md5",
    "if-match", "if-none-match", "if-modified-since", "if-unmodified-since", "if-range", "range",
    // Browsers
    "user-agent", "referer", "origin", "sec-*", "priority", "dnt", "upgrade-insecure-requests",
    // The addresses that a request came by
    "via", "forwarded", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto", "x-forwarded-port",
    "x-forwarded-scheme", "x-forwarded-server", "x-original-forwarded-for", "x-real-ip", "x-client-ip",
    "true-client-ip", "cf-connecting-ip", "fastly-client-ip", "x-envoy-external-address",
    // Tracing and request ids
    "traceparent", "tracestate", "baggage", "b3", "x-b3-*", "uber-trace-id", "grpc-trace-bin", "newrelic",
    "x-request-id", "request-id", "x-correlation-id", "correlation-id", "x-client-request-id",
    "x-ms-client-request-id", "x-amzn-trace-id", "x-amz-cf-id", "x-cloud-trace-context", "sentry-trace",
    "x-datadog-*", "elastic-apm-traceparent", "x-ot-span-context", "cf-ray", "x-request-start",
    // Envoy's timing and retries
    "x-envoy-expected-rq-timeout-ms", "x-envoy-upstream-rq-timeout-ms",
    "x-envoy-upstream-rq-per-try-timeout-ms", "x-envoy-attempt-count", "x-envoy-is-timeout-retry",
    "x-envoy-decorator-operation",
    // SDKs' telemetry
    "x-stainless-*", "amz-sdk-*", "x-amz-user-agent", "x-goog-api-client", "x-langfuse-sdk-*",
    "x-stripe-client-user-agent", "x-stripe-client-telemetry", "postman-token",
];
