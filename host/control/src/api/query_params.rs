//! The query parameters of the admin routes, as the OpenAPI document describes them.

use super::openapi::QueryParam;

pub const VERSIONS: &[QueryParam] = &[
    ("preRelease", "string", "Whether pre-releases count: true (the default), false or only"),
    ("npmSnapshot", "string", "The same for npm snapshots"),
];

pub const CHECK: &[QueryParam] =
    &[("check", "boolean", "Whether dependencies must be met. The default is true")];

pub const LISTING: &[QueryParam] = &[
    ("filter", "string", "A product, or the start of an id"),
    ("provide", "string", "Only those that provide these interfaces"),
    ("require", "string", "Only those that require these interfaces"),
    ("scope", "string", "The scope that a provided interface must have"),
    ("latest", "integer", "How many versions of each product to keep"),
    ("orderBy", "string", "Only id"),
    ("order", "string", "asc or desc"),
    ("full", "boolean", "Whole descriptors"),
    ("dot", "boolean", "A dependency graph for Graphviz"),
];

pub const ENTITLED: &[QueryParam] = &[(
    "entitled",
    "boolean",
    "Whether the modules from Eureka's managers count. The default is true",
)];

pub const CLEANUP: &[QueryParam] = &[
    ("saveReleases", "integer", "Required: how many of the latest releases keep their snapshots"),
    ("saveSnapshots", "integer", "Required: how many snapshots each of those keeps"),
    ("removeDependencies", "boolean", "Also remove what depended on them"),
];

pub const CHANGE: &[QueryParam] = &[
    (
        "invoke",
        "string",
        "Whether to call modules' system interfaces: true, false or a pattern of ids",
    ),
    ("tenantParameters", "string", "A comma list of key=value for _tenant"),
    (
        "purge",
        "boolean",
        "Also delete the tenant's data in each module that is disabled, enabled or upgraded",
    ),
    ("depCheck", "boolean", "Whether dependencies must be met. The default is true"),
    (
        "withholdUntil",
        "string",
        "A comma list of auth filters and guards. The new modules are served once these are enabled",
    ),
    (
        "leavingNext",
        "string",
        "A comma list of the ids that you will replace or disable next. They are withheld if they lose a guard now",
    ),
];

pub const INSTALL: &[QueryParam] = &[
    ("simulate", "boolean", "Only plan"),
    ("async", "boolean", "Answer 201 at once, with the job's Location"),
    ("deploy", "boolean", "Launch and stop modules as needed"),
    ("ignoreErrors", "boolean", "Go on after a step fails"),
    ("reinstall", "boolean", "Run modules again that are enabled already"),
    ("parallel", "integer", "How many steps may run at once"),
];

pub const INTERFACES: &[QueryParam] = &[
    ("type", "string", "Only interfaces of this type"),
    ("full", "boolean", "With their handlers"),
];

pub const UPLOAD: &[QueryParam] = &[
    ("manifest", "string", "JSON, for a component that exports no manifest"),
    (
        "signatures",
        "string",
        "What `cosign sign-blob` or `oribi filter pull` wrote to its .sig file",
    ),
];

pub const REQUESTS: &[QueryParam] = &[
    ("after", "string", "The cursor of an earlier answer, to get only the requests since"),
    (
        "details",
        "boolean",
        "With each request's query and headers, except those that may be secret",
    ),
];

pub const METRICS: &[QueryParam] =
    &[("tenant", "string", "A comma list of the only tenants to report")];
