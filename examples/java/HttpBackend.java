import com.sun.net.httpserver.Headers;
import com.sun.net.httpserver.HttpExchange;
import com.sun.net.httpserver.HttpServer;
import java.io.IOException;
import java.net.InetSocketAddress;
import java.util.HexFormat;
import java.util.List;
import java.util.concurrent.Executors;

/** A stateless backend for tpgate's mode `http`, which sends each card a script of commands. */
public class HttpBackend {
    // These read the ICCID. A real platform would wrap each command in a secured packet.
    static final List<String> SCRIPT = List.of("00a4000c023f00", "00a4000c022fe2", "00b000000a");
    static final HexFormat HEX = HexFormat.of();

    static void handle(HttpExchange exchange) throws IOException {
        Headers request = exchange.getRequestHeaders(), response = exchange.getResponseHeaders();
        byte[] answer = exchange.getRequestBody().readAllBytes(), command = {};
        String event = request.getFirst("Tpgate-Event"), card = request.getFirst("Tpgate-Iccid");
        // The gateway keeps our place in the script, so any server can take the next request.
        int sent = Integer.parseInt(request.getOrDefault("Tpgate-State", List.of("0")).get(0));
        if ("sdu".equals(event)) {
            System.out.println(card + " answered command " + sent + ": " + HEX.formatHex(answer));
        }
        if ("close".equals(event)) {
            System.out.println(card + " ended: " + request.getFirst("Tpgate-Reason"));
        } else if (sent < SCRIPT.size()) {
            command = HEX.parseHex(SCRIPT.get(sent));
            response.set("Tpgate-State", String.valueOf(sent + 1));
        } else {
            response.set("Tpgate-Close", "normal");
        }
        // A length of -1 means that there is no body.
        exchange.sendResponseHeaders(200, command.length > 0 ? command.length : -1);
        exchange.getResponseBody().write(command);
        exchange.close();
    }

    public static void main(String[] arguments) throws IOException {
        // The server writes head and body apart, and Nagle's algorithm would delay the body.
        System.setProperty("sun.net.httpserver.nodelay", "true");
        int port = arguments.length > 0 ? Integer.parseInt(arguments[0]) : 8080;
        HttpServer server = HttpServer.create(new InetSocketAddress("127.0.0.1", port), 1024);
        server.createContext("/ota", HttpBackend::handle);
        server.setExecutor(Executors.newCachedThreadPool());
        server.start();
        System.out.println("listening on 127.0.0.1:" + server.getAddress().getPort());
    }
}
