// What the console reads of the admin API. /_/openapi.json has the whole of it.

type Child = Node | string | number | false | null | undefined | Child[];
type Attributes = Record<string, string | number | boolean | undefined | ((event: Event) => unknown)>;
/** `signal` is aborted when the reader leaves the page. */
type Page = (signal: AbortSignal, ...names: string[]) => Promise<Child>;

interface Named { id: string; name?: string }
interface EurekaTenant { applications: string[]; installing: string[]; isDeleted: boolean }
interface EurekaStatus { managers?: { error: string | null }; tenants: Record<string, EurekaTenant> }
interface Instance { srvcId: string; instId: string; url?: string }
interface Health { instId: string; healthStatus: boolean; healthMessage: string }
interface Step { id: string; from?: string; action: string; stage?: string; message?: string }
interface Edge { from: string; to: string; paths: string[]; delegates?: Record<string, string> }
interface Consortium extends Named { central: string; members: string[]; edges: Edge[] }
interface Route { module: string; methods: string[]; pattern: string }
interface TenantRoute extends Route { to: string; kind: string; permissions: string[]; stripPrefix?: string }
interface RecentRequest { timeMs: number; method: string; path: string; user: string; status: number; durationUs: number }
interface ServiceRoute { path: string; methods?: string[]; permissions?: string[]; stripPrefix?: string }
interface ListedService extends Service { tenants: string[] }

interface Service {
  name: string;
  urls: string[];
  routes?: ServiceRoute[];
  protocol?: string;
  preserveHost?: boolean;
  timeout?: number;
  cors?: { origins: string[]; credentials?: boolean };
  tls?: { roots?: string; certificate?: string; key?: string };
}

interface Change {
  time: string;
  user?: string;
  tenant: string;
  peer: string;
  method: string;
  path: string;
  action: string;
  details: string[];
  status: number;
}

interface Schema {
  type?: string | string[];
  description?: string;
  default?: unknown;
  enum?: unknown[];
  writeOnly?: boolean;
  required?: string[];
  properties?: Record<string, Schema>;
}

interface Filter extends Named {
  product: string;
  version: string;
  bundled: boolean;
  hooks: string[];
  grants?: string[];
  configSchema?: Schema;
  tenants: string[];
  file?: string;
  error?: string;
}

interface ShadowReport {
  compared: number;
  differed: number;
  skipped: number;
  samples: { hook: string; method: string; path: string; live: string; shadow: string; differences: string[] }[];
}

interface TenantFilter {
  id: string;
  product: string;
  version: string;
  kind: string;
  hooks?: string[];
  grants?: string[];
  config?: Record<string, unknown>;
  error?: string;
  shadow?: string;
  shadowReport?: ShadowReport;
}

interface Explanation {
  outcome: { reachesHandler: boolean; tenant: string; status?: number; message?: string };
  tenant?: { id: string; foundBy: string };
  route?: Route;
  caller?: { subject?: string; userId?: string };
  switch?: { from: string; to: string; allowed: boolean; edge?: string; reason?: string };
  filters: { filter: string; tenant: string; hook: string; decision: string; microseconds?: number }[];
  permissions: { name: string; held: boolean; through: string[]; givenBy: string[] }[];
  nearMisses: Route[];
  notEnabled: Route[];
  notes: string[];
}
