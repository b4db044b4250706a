import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.configuration.CoreOptions;
import org.apache.flink.configuration.GlobalConfiguration;
import org.apache.flink.runtime.execution.ExecutionState;
import org.apache.flink.runtime.executiongraph.AccessExecutionGraph;
import org.apache.flink.runtime.executiongraph.AccessExecutionVertex;
import org.apache.flink.runtime.jobgraph.JobGraph;
import org.apache.flink.runtime.minicluster.MiniCluster;
import org.apache.flink.runtime.minicluster.MiniClusterConfiguration;
import org.apache.flink.runtime.util.EnvironmentInformation;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.table.api.TableDescriptor;
import org.apache.flink.table.api.bridge.java.StreamStatementSet;
import org.apache.flink.table.api.bridge.java.StreamTableEnvironment;

/**
 * Runs a script of Flink SQL as one job, and prints its seconds without Flink's start-up.
 *
 * <p>So that the two engines can share a file, a result is asked for as in Weir, by {@code CREATE QUERY name AS}.
 */
public final class TimedJob {
    private static final int CORES = Runtime.getRuntime().availableProcessors();
    private static final Pattern QUERY =
            Pattern.compile("CREATE QUERY (?<name>\\w+)(?: WITH \\(.*?\\))? AS\\s(?<select>.*)", Pattern.DOTALL);

    private TimedJob() {}

    public static void main(String[] arguments) throws Exception {
        if (arguments[0].equals("--version")) {
            System.out.println(EnvironmentInformation.getVersion());
            return;
        }
        Configuration settings = GlobalConfiguration.loadConfiguration(System.getProperty("settings"));
        settings.addAll(GlobalConfiguration.loadConfiguration(arguments[1]));
        settings.set(CoreOptions.DEFAULT_PARALLELISM, CORES);
        JobGraph job = plan(settings, Path.of(arguments[0]), Path.of(arguments[1]));
        System.out.println(seconds(run(settings, job)));
    }

    /** The queries go into one statement set, in which they share their sources and views. */
    private static JobGraph plan(Configuration settings, Path script, Path results) throws IOException {
        StreamExecutionEnvironment streams = StreamExecutionEnvironment.getExecutionEnvironment(settings);
        StreamTableEnvironment tables = StreamTableEnvironment.create(streams);
        StreamStatementSet queries = tables.createStatementSet();
        for (String statement : statements(script)) {
            Matcher query = QUERY.matcher(statement);
            if (query.matches()) {
                Path folder = results.resolve(query.group("name"));
                queries.addInsert(csvFiles(folder), tables.sqlQuery(query.group("select")));
            } else {
                tables.executeSql(statement);
            }
        }
        queries.attachAsDataStream();
        return streams.getStreamGraph().getJobGraph();
    }

    /** A statement ends with a semicolon at the end of a line. Comments have lines of their own. */
    private static String[] statements(Path script) throws IOException {
        return Files.readString(script).replaceAll("(?m)^\\s*--.*", "").strip().split("(?m);$\\s*");
    }

    private static TableDescriptor csvFiles(Path folder) {
        return TableDescriptor.forConnector("filesystem")
                .option("path", folder.toUri().toString())
                .format("csv")
                .build();
    }

    private static AccessExecutionGraph run(Configuration settings, JobGraph job) throws Exception {
        MiniCluster cluster = new MiniCluster(new MiniClusterConfiguration.Builder()
                .setConfiguration(settings)
                .setNumSlotsPerTaskManager(CORES)
                .build());
        try {
            cluster.start();
            cluster.executeJobBlocking(job);
            return cluster.getArchivedExecutionGraph(job.getJobID()).get();
        } finally {
            cluster.close();
        }
    }

    /** From when the last task runs, deployed and with its generated code compiled, to when the last has finished. */
    private static double seconds(AccessExecutionGraph job) {
        return (whenAllWere(ExecutionState.FINISHED, job) - whenAllWere(ExecutionState.RUNNING, job)) / 1000.0;
    }

    private static long whenAllWere(ExecutionState state, AccessExecutionGraph job) {
        long millis = 0;
        for (AccessExecutionVertex task : job.getAllExecutionVertices()) {
            millis = Math.max(millis, task.getStateTimestamp(state));
        }
        return millis;
    }
}
